"""A real SLURM of one or more nodes, with its own daemons and state.

srun listens on every interface whatever the configuration says, so everything runs in a network
namespace that has only loopback, and clients enter it through `Cluster.run`.
"""

import os
import secrets
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

PATH = f"{os.environ['PATH']}:/usr/sbin"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "unshare", "nsenter", "ip")


def obstacle():
    """Why SLURM cannot run here, or None."""
    missing = [name for name in PROGRAMS if not shutil.which(name, path=PATH)]
    if missing:
        return f"SLURM is not installed ({', '.join(missing)}); on Debian: slurm-wlm munge iproute2"
    if os.geteuid() or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "SLURM's daemons need root and a network namespace"
    return None


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return value


def configuration(folder, nodes, cpus):
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmUser": "root",
        # MPICH names its shared memory by the job, and cannot start if a killed one has left that name behind.
        "FirstJobId": 1 + secrets.randbelow(10**7),
        "AuthInfo": f"socket={folder}/munge.socket,cred_expire=5",  # a requeued job waits this long
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder / "spool-%n",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "%n.pid",
        "TmpFS": folder / "tmp-%n",  # PMIx needs one for each node
        "SlurmdTimeout": 20,  # seconds until a silent node counts as failed
        "KillWait": 20,
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MailProg": "/bin/true",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "ReturnToService": 2,
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    lines += [
        f"NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={17001 + at} CPUs={cpus}"
        for at, name in enumerate(nodes)
    ]
    return "\n".join([*lines, "PartitionName=test Nodes=ALL Default=YES State=UP\n"])


class Cluster:
    def __init__(self, folder, holder, start):
        self.environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}
        self.enter = ["nsenter", f"--net=/proc/{holder}/ns/net"]
        self._start = start
        self.daemons = {}

    def start_node(self, name):
        self.daemons[name] = self._start(*self.enter, "slurmd", "-D", "-N", name, environment=self.environment)

    def processes(self):
        """Those in this cluster's own network namespace."""
        namespace = Path(self.enter[1].removeprefix("--net=")).readlink()
        for process in psutil.process_iter():
            with suppress(OSError):
                if Path(f"/proc/{process.pid}/ns/net").readlink() == namespace:
                    yield process

    def run(self, *command, check=True, **variables):
        done = subprocess.run(
            [*self.enter, *map(str, command)],
            env=self.environment | variables,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not (check and done.returncode), done.stderr
        return done

    def wait_until_empty(self):
        wait_for(lambda: not self.run("squeue", "-h").stdout, "the queue to empty", 240)


@contextmanager
def cluster(nodes=("n1",), cpus=4):
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(configuration(folder, nodes, cpus))
        key = folder / "munge.key"
        key.touch(0o600)
        key.write_bytes(os.urandom(64))
        log = cleanup.enter_context((folder / "daemons.log").open("w"))

        def start(*command, environment):
            daemon = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            cleanup.callback(daemon.wait)
            cleanup.callback(daemon.terminate)
            return daemon

        files = " ".join(f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
        # SLURM's name look-ups need an address besides 127.0.0.1.
        network = "ip link set lo up && ip address add 127.0.0.2/8 dev lo"
        munge = f"{network} && exec munged --foreground --force --socket={folder}/munge.socket {files}"
        holder = start("unshare", "--net", "sh", "-c", munge, environment=os.environ | {"PATH": PATH})
        wait_for((folder / "munge.socket").exists, "munged")
        slurm = Cluster(folder, holder.pid, start)
        start(*slurm.enter, "slurmctld", "-D", "-c", environment=slurm.environment)
        for name in nodes:
            (folder / f"tmp-{name}").mkdir()
            slurm.start_node(name)
        wait_for(lambda: slurm.run("sinfo", "-h", "-o", "%T", check=False).stdout.strip() == "idle", "the nodes")
        try:
            yield slurm
        finally:
            for process in slurm.processes():  # a killed slurmd leaves its tasks behind
                with suppress(psutil.NoSuchProcess):
                    process.kill()
