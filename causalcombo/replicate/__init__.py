"""Replications of published studies: ``python -m causalcombo replicate STUDY``.

Each study is a module with ``run(options) -> Report`` that uses only the public interface.
"""

#: Each study's module, and what it reproduces.
STUDIES = {
    "lalonde": ("lalonde", "Katsumata's Table 1, Imbens and Xu, and Sant'Anna and Zhao"),
    "jtpa": ("jtpa", "Abadie, Angrist and Imbens, sce, and Shinoda and Hoshino's Table 2"),
    "pension": ("pension", "Abadie's TSLS estimate, with sce and late_2rd"),
    "nawt-simulation": ("nawt_simulation", "Katsumata's Tables 2 and 3, and coverage"),
    "sce-simulation": ("sce_simulation", "Agniel, Han and Cefalu's mechanisms, and coverage"),
    "late-simulation": ("late_simulation", "Shinoda and Hoshino's Table 1, and coverage"),
}
