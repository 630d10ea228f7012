"""The samples, held by their pixels' owners so that an iteration reads no input."""
