"""Rewrite requirements.txt with the newest versions that fit. Run it under the image's version of Python."""

import json
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def main() -> None:
    resolve = [
        "install",
        "--dry-run",
        "--ignore-installed",
        "--quiet",
        "--report",
        "-",
        "--only-binary",
        ":all:",
    ]
    wanted = [f"{HERE.parent}[dask,export,remote]", "setuptools"]
    report = json.loads(subprocess.check_output([sys.executable, "-m", "pip", *resolve, *wanted]))
    versions = {item["metadata"]["name"].lower(): item["metadata"]["version"] for item in report["install"]}
    pins = [f"{name}=={version}" for name, version in sorted(versions.items()) if name != "l3proc"]
    heading = f"# Written by `make pins`, for Python {sys.version_info.major}.{sys.version_info.minor}."
    (HERE / "requirements.txt").write_text("\n".join([heading, *pins]) + "\n")


if __name__ == "__main__":
    main()
