"""Run all five studies. Their plots go to studies/figures, or to the folder in $FIGURES."""

import runpy
from pathlib import Path

for script in sorted(Path(__file__).parent.glob("*_20*.py")):
    runpy.run_path(str(script))
