"""Refusing options for the terms in time that the input, or each other, cannot bear out."""

from hpcmap.errors import InputError
from hpcmap.options import MapOptions, flag_name
from hpcmap.read.catalog import Catalog

_RATE_IS_IN = {
    "arrays": "give sample_rate_hz to Pair",
    "native": "give the file the attribute sample_rate_hz",
}
_AZIMUTH_IS_IN = {
    "arrays": "give azimuth to Pair, in radians",
    "native": "give the file a root dataset azimuth, in radians",
    "toast": "save the shared field azimuth with the observation",
    "simulation": "use a scan from the ground, such as that of the preset ground",
}


def check_requirements(options: MapOptions, catalog: Catalog) -> None:
    has_length = options.destripe not in (None, "observation")
    for name in ("knee_hz", "noise_slope"):
        if getattr(options, name) is not None and not (
            has_length and options.noise_prior == "auto"
        ):
            raise InputError(
                f"{flag_name(name)} gives the prior on baselines, so it needs --destripe SECONDS "
                "or auto, and no --noise-prior"
            )
    if options.noise_slope is not None and options.knee_hz is None:
        raise InputError("--noise-slope needs --knee-hz")
    for name in ("fit_mask", "fit_nside"):
        is_for_templates = name == "fit_mask" and options.deproject
        if getattr(options, name) and not (options.fits_terms or is_for_templates):
            raise InputError(
                f"{flag_name(name)} is for the terms in time, so it needs --destripe, "
                "--hwp-harmonics or --ground-step"
            )
    if options.temperature_map and not options.deproject:
        raise InputError("--temperature-map is for the templates, so it needs --deproject")
    if options.hwp_harmonics and not any(o.has_hwp for o in catalog.observations):
        raise InputError("--hwp-harmonics needs a half-wave plate's angle, and the input has none")
    for observation in catalog.observations:
        kind = observation.format.lower().split()[0]
        if has_length and (observation.sample_rate_hz is None or observation.rate_is_assumed):
            remedy = _RATE_IS_IN.get(kind, "record the sample rate")
            raise InputError(
                f"{observation.label}: --destripe {options.destripe} needs the sample rate, which "
                f"is not given; {remedy}, or use --destripe observation"
            )
        if options.ground_step and not observation.has_azimuth:
            remedy = _AZIMUTH_IS_IN.get(kind, "only native, TOAST and Pair input can hold it")
            raise InputError(
                f"{observation.label}: --ground-step needs the azimuth, which is not given; "
                f"{remedy}"
            )
