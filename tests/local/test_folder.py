import subprocess
import sys

from ratesmith.local.folder import _locked


def test_a_second_command_waits_for_the_first(tmp_path):
    waiter = (
        "import sys, pathlib; from ratesmith.local.folder import _locked\n"
        "with _locked(pathlib.Path(sys.argv[1]), print): print('in')"
    )
    with _locked(tmp_path, print):
        other = subprocess.Popen([sys.executable, "-uc", waiter, tmp_path], stdout=subprocess.PIPE, text=True)
        assert other.stdout.readline().startswith("Waiting for another command")
        assert other.poll() is None
    assert other.communicate()[0] == "in\n"
