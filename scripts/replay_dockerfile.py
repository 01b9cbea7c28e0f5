"""Try the Dockerfile where there is no Docker engine: replay it in a minimal Debian root.

Run it as root, with debootstrap installed, and with a new folder for the root:

    python3 scripts/replay_dockerfile.py FOLDER

It runs the default command on one rank and on two, and then solves on a mesh and on a CAD part in
a mounted directory.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
SUITES = {"debian:13": "trixie"}
#: What the root needs of the host to reach the network as the host does.
HOST_FILES = ("/etc/resolv.conf", "/etc/hosts")
HOST_CERTIFICATES = Path("/etc/ssl/certs/ca-certificates.crt")


class Root:
    """A folder that stands in for the image, with the state that instructions have set."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.user, self.workdir = folder, "root", "/"
        self.environment = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
        self.command: list[str] = []

    def inside(self, path: str) -> Path:
        """Return where a path of the image is on the host."""
        return self.folder / path.lstrip("/")

    def run(self, words: list[str], mount: str | None = None, **extra: str) -> None:
        """Run a command in the image, with a folder of the host on the working directory."""
        root = shlex.quote(str(self.folder))
        steps = [f"mount -t proc proc {root}/proc", f"mount --rbind /dev {root}/dev"]
        steps.append(f"mount --rbind /sys {root}/sys")
        if mount:
            steps.append(shlex.join(["mount", "--bind", mount, str(self.inside(self.workdir))]))
        home = "/root" if self.user == "root" else f"/home/{self.user}"
        variables = [f"{k}={v}" for k, v in {"HOME": home, **self.environment, **extra}.items()]
        inner = ["env", "-i", "-C", self.workdir, *variables, *words]
        steps.append(f"exec chroot --userspec={self.user}:{self.user} {root} {shlex.join(inner)}")
        # The mounts vanish with their private namespace.
        subprocess.run(["unshare", "--mount", "sh", "-ec", "\n".join(steps)], check=True)

    def replay(self, instruction: str, argument: str) -> None:
        """Carry out one instruction."""
        if instruction == "FROM":
            suite = SUITES[argument.partition(".")[0]]
            subprocess.run(["debootstrap", "--variant=minbase", suite, self.folder], check=True)
            for name in HOST_FILES:
                shutil.copy(name, self.inside(name))
            shutil.copy(HOST_CERTIFICATES, self.inside("/tmp/host.crt"))
        elif instruction == "RUN":
            certificates = dict.fromkeys(["PIP_CERT", "SSL_CERT_FILE"], "/tmp/host.crt")
            self.run(["sh", "-c", argument], DEBIAN_FRONTEND="noninteractive", **certificates)
        elif instruction == "COPY":
            *sources, target = argument.split()
            self.inside(os.path.dirname(target)).mkdir(parents=True, exist_ok=True)
            for source in sources:
                if (PROJECT / source).is_dir():
                    ignore = shutil.ignore_patterns("__pycache__")
                    shutil.copytree(
                        PROJECT / source, self.inside(target), True, ignore, dirs_exist_ok=True
                    )
                else:
                    shutil.copy(PROJECT / source, self.inside(target))
        elif instruction == "ENV":
            self.environment.update(pair.split("=", 1) for pair in argument.split())
        elif instruction == "CMD":
            self.command = json.loads(argument)
        else:
            setattr(self, {"USER": "user", "WORKDIR": "workdir"}[instruction], argument)


def main() -> None:
    """Build the image, and use it."""
    root = Root(Path(sys.argv[1]).resolve())
    for line in re.sub(r"\\\n", " ", (PROJECT / "Dockerfile").read_text()).splitlines():
        if line.strip() and not line.startswith("#"):
            print(f"==> {' '.join(line.split())}", flush=True)
            root.replay(*line.split(maxsplit=1))
    root.run(root.command)
    root.run(["mpiexec", "-n", "2", *root.command])
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        shutil.copy(PROJECT / "meshes/borehole.msh", Path(folder, "mine.msh"))
        solve = "basix-pyramid solve mine.msh --solver direct --output mine.vtu"
        root.run(["mpiexec", "-n", "2", *solve.split()], mount=folder)
        shutil.copy(PROJECT / "meshes/housing.step", Path(folder, "part.step"))
        root.run(["basix-pyramid", "solve", "part.step", "--plot", "part.png"], mount=folder)
        print("the mounted folder now holds", *sorted(os.listdir(folder)))


if __name__ == "__main__":
    main()
