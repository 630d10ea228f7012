"""Moving data between ranks."""
