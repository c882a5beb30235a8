"""Every figure of the manual: `hpcsim verify`, and then each script. About two hours on two cores."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = "speed peers cells contraction two_ranks bandwidth tenfold iterations degrees ions memory scaling"
SCRIPTS += (
    " large_mesh limb recording m_wave heart pacing tuning high_order accuracy shortcuts spectral niederer"
)
# voltammetry.py, releases.py and start_up.py need an older tree as their argument.

commands = {"verify": ["-m", "hpcsim", "verify"]}
commands |= {name: [str(Path(__file__).with_name(f"{name}.py"))] for name in SCRIPTS.split()}
failed = []
for name in sys.argv[1:] or commands:
    print(f"\n## {name}", flush=True)
    if subprocess.run([sys.executable, *commands[name]]).returncode:
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
