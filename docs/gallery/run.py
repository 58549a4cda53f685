"""Run the gallery's pages as written, each in an empty folder, and check that each gives its picture.

python docs/gallery/run.py [--keep] [PAGE ...]
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=sorted(picture.stem for picture in HERE.glob("*.png")))
    parser.add_argument("--keep", action="store_true", help="replace the pages' pictures")
    args = parser.parse_args()
    environment = os.environ | {"HMLE_DATA": os.path.abspath(os.environ["HMLE_DATA"]), "MPLBACKEND": "Agg"}
    for name in args.pages:
        print(f"== {name}", flush=True)
        blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (HERE / f"{name}.md").read_text(encoding="utf-8"))
        shell, python = ("".join(code for own, code in blocks if own == kind) for kind in ("sh", "python"))
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["sh", "-ec", shell], cwd=folder, env=environment, check=True)
            subprocess.run([sys.executable, "-c", python], cwd=folder, env=environment, check=True)
            if not (picture := Path(folder, f"{name}.png")).exists():
                sys.exit(f"{name}.md made no {picture.name}")
            if args.keep:
                shutil.copy(picture, HERE)


if __name__ == "__main__":
    main()
