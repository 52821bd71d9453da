"""The bundled cases: examples to run by name, and to copy. `pdeopt list` shows this index."""

SUBJECTS = {
    "Structures, as your own PDE": (
        "cantilever",
        "mbb",
        "inverter",
        "l_bracket",
        "microstructure",
        "hyperelastic_bracket",
    ),
    "Rules of manufacture": (
        "mbb_least_size",
        "mbb_printed",
        "extruded_profile",
        "inverter_etched",
    ),
    "Vibration, buckling and waves": ("cantilever_frequency", "column_buckling", "acoustic_lens"),
    "Flow": ("double_pipe", "obstacle", "porous_flow"),
    "Heat, control and inverse problems": (
        "heat_sink",
        "poisson_control",
        "transient_heat",
        "thermal_history",
    ),
    "The built-in beam": (
        "beam_auto",
        "beam_volume",
        "beam_load",
        "beam_two_loads",
        "beam_cvar",
        "beam_3d",
        "beam_svrg",
        "beam_sag",
        "beam_sam",
        "beam_kg",
    ),
    "The built-in plate with a hole": (
        "plate_biaxial",
        "plate_cvar",
        "plate_svrg",
        "plate_sag",
        "plate_snowpac",
        "plate_stars",
        "plate_kg",
    ),
    "The Lorenz system": ("lorenz_svrg", "lorenz_sam", "lorenz_snowpac", "lorenz_stars"),
    "Other models of the papers": ("polynomial", "rosenbrock_sam", "wing_kg"),
}
"""The names of the cases, by subject."""
