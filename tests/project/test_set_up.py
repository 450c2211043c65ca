"""`tools/run.sh` chooses, makes and repairs an environment. Scripts stand in for its tools."""

import shutil
import subprocess

import pytest
from processes import ROOT

pytestmark = pytest.mark.serial
# It makes a folder whose Python accepts every check, and prints its own path when asked to.
CREATE = """
for word in "$@"; do [ "${last:-}" != --prefix ] || folder=$word; last=$word; done
mkdir -p "$folder/bin"
echo '#!/bin/sh' >"$folder/bin/mpiexec"
printf '#!/bin/sh\\ncase "$*" in *executable*|where) echo "$0";; esac\\n' >"$folder/bin/python"
chmod +x "$folder"/bin/*
echo "${0##*/}" >>made
while read -r line; do echo "$line"; done <"$last" >asked
"""


@pytest.fixture
def machine(tmp_path):
    """A project's folder, and a function that runs set-up there with some more programs."""
    programs = tmp_path / "programs"
    programs.mkdir()
    for tool in ("uname", "dirname", "sh", "rm", "sed", "mkdir", "chmod"):
        (programs / tool).symlink_to(shutil.which(tool))
    shutil.copy(ROOT / "environment.yml", tmp_path)

    def run(build="", **scripts):
        for name, text in scripts.items():
            (programs / name).write_text(f"#!/bin/sh\n{text}\n")
            (programs / name).chmod(0o755)
        return subprocess.run(
            ["sh", ROOT / "tools" / "run.sh", "plot", "python", "where"],
            cwd=tmp_path,
            env={"PATH": str(programs), "HOME": str(tmp_path), "CC": "sh", "FRACLAP_BUILD": build},
            capture_output=True,
            text=True,
            start_new_session=True,
        )

    return run


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_any_of_the_three_makes_the_environment_once(machine, tmp_path, tool):
    first, second = machine(**{tool: CREATE}), machine()
    assert first.stdout == second.stdout == f"{tmp_path}/.venv/bin/python\n"
    assert first.stderr.count("\n") == 1 and not second.stderr
    assert (tmp_path / "made").read_text() == f"{tool}\n"


def test_an_active_dolfinx_is_used_unless_a_build_is_named(machine, tmp_path):
    active = machine(python='echo "$0"', micromamba=CREATE)
    assert active.stdout == f"{tmp_path}/programs/python\n" and not (tmp_path / "made").exists()
    assert machine("0.10").stdout == f"{tmp_path}/.venv-0.10/bin/python\n"
    asked = (tmp_path / "asked").read_text().split()
    assert "fenics-dolfinx=0.10" in asked and "openmpi" in asked and "mpich" not in asked


@pytest.mark.parametrize("signal", ["TERM", "KILL"])
def test_an_interrupted_set_up_is_made_again(machine, tmp_path, signal):
    interrupted = machine(micromamba=f"{CREATE}\nkill -{signal} 0")
    assert interrupted.returncode and "wheel" not in interrupted.stderr
    assert machine(micromamba=CREATE).returncode == 0
    assert (tmp_path / "made").read_text().count("micromamba") == 2


@pytest.mark.parametrize(
    "scripts, words", [({}, "nor conda was found"), ({"conda": "exit 1"}, "could not be installed")]
)
def test_one_line_says_why_the_wheel_is_tried(machine, scripts, words):
    process = machine(**scripts)
    (line,) = [line for line in process.stderr.splitlines() if "unofficial wheel" in line]
    assert words in line
    assert process.returncode == 1 and "docs/installing.md" in process.stderr  # no Python will do


def test_a_named_build_never_falls_back(machine):
    process = machine("0.11", conda="exit 1")
    assert process.returncode == 1 and "wheel" not in process.stderr
