"""A real Slurm cluster of one node, in a network namespace that has only loopback addresses."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.processes import Processes, wait_until

PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip")

# Slurm's name lookups fail unless some device other than lo has an address.
NETWORK = """
set -e
ip link set lo up
ip link add veth0 type veth peer name veth1
ip address add 127.0.1.2/24 dev veth0
ip link set veth0 up
echo ready
exec sleep infinity
"""

CONFIGURATION = """
ClusterName=dasksph
SlurmctldHost={host}(127.0.0.1)
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={directory}/munge.socket
StateSaveLocation={directory}/state
SlurmdSpoolDir={directory}/spool
SlurmctldPidFile={directory}/slurmctld.pid
SlurmdPidFile={directory}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ScronParameters=enable
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


class Slurm:
    """Starts the daemons, and runs commands where they can reach them."""

    def __init__(self, processes, directory):
        self._processes = processes
        network = processes.start("unshare", "--net", "sh", "-c", NETWORK)
        wait_until(lambda: network.stdout or network.process.poll() is not None, "it is set up")
        if not network.stdout:
            pytest.skip(f"no network namespace can be made here: {network.stderr}")
        self._enter = ["nsenter", "--target", str(network.process.pid), "--net"]
        # An installed dasksph comes first, as it does for a user with an active environment.
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._environment = {"SLURM_CONF": f"{directory}/slurm.conf", "PATH": path}
        names = {"host": socket.gethostname().split(".")[0], "user": getpass.getuser()}
        (directory / "slurm.conf").write_text(CONFIGURATION.format(directory=directory, **names))
        (directory / "munge.key").write_bytes(os.urandom(128))
        (directory / "munge.key").chmod(0o600)
        places = [f"--{name}-file={directory}/munge.{name}" for name in ("key", "pid", "seed")]
        munge = self.start("munged", "--foreground", f"--socket={directory}/munge.socket", *places)
        munge.wait_until((directory / "munge.socket").exists, "munge listens")
        self.start("slurmctld", "-D")
        node = self.start("slurmd", "-D")
        node.wait_until(lambda: self.run("sinfo", "-ho", "%t", check=False) == "idle", "it is up")

    def start(self, *command, **options):
        return self._processes.start(
            *self._enter, *command, environment=self._environment, **options
        )

    def run(self, *command, check=True, cwd=None):
        """Return the output of a short command."""
        done = subprocess.run(
            [*self._enter, *map(str, command)],
            env=os.environ | self._environment,
            cwd=cwd or self._processes.directory,
            capture_output=True,
            text=True,
        )
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip()

    def jobs(self):
        """Return the state of each job that has not ended."""
        return dict(line.split() for line in self.run("squeue", "-ho", "%i %T").splitlines())

    def clear(self):
        for job in self.jobs():
            self.run("scancel", job, check=False)
        wait_until(lambda: not self.jobs(), "the queue is empty")


@pytest.fixture(scope="module")
def slurm():
    if missing := [program for program in PROGRAMS if shutil.which(program) is None]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    if os.geteuid() != 0:
        pytest.skip("Slurm's daemons need root")
    # Munge wants a short path that everyone can enter, which pytest's directories are not.
    with tempfile.TemporaryDirectory() as name, Processes(Path(name)) as processes:
        Path(name).chmod(0o755)
        cluster = Slurm(processes, Path(name))
        # Slurm's job supervisors are not children of its daemons, so the jobs must end first.
        processes.callback(cluster.clear)
        yield cluster
