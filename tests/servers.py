"""Real PostgreSQL and nginx on loopback, owned by the test that starts them."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest

from helpers import eventually
from juicerx_clients.local_service import free_port

DOCKER = Path(__file__).parent.parent / "docker"


def program(name, package=None):
    folders = [*map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin"))[::-1]), os.environ["PATH"], "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(f"{package or name} is not installed")


class Postgres:
    def __enter__(self):
        self._control, self.port = program("pg_ctl", "PostgreSQL"), free_port()
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self._folder = tempfile.mkdtemp(prefix="juicerx-postgres-")
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("init", "-o", "--username=juicerx --auth=trust --encoding=UTF8 --no-locale --no-sync")
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    def _run(self, *arguments):
        subprocess.run([self._control, "-s", "-D", "data", *arguments], cwd=self._folder, user=self._user, check=True)

    def start(self):
        self._run("start", "-l", "log", "-o", f"-h 127.0.0.1 -p {self.port} -k {self._folder}")

    def stop(self):
        self._run("stop", "-m", "immediate")

    @contextmanager
    def frozen(self):
        """Its sockets stay open, and nothing answers on them."""
        with psycopg.connect(f"postgresql://juicerx@127.0.0.1:{self.port}/postgres") as connection:
            processes = [int(Path(self._folder, "data", "postmaster.pid").read_text().split()[0])]
            processes += [pid for (pid,) in connection.execute("SELECT pid FROM pg_stat_activity")]

        def tell(number):
            for process in processes:
                with suppress(ProcessLookupError):
                    os.kill(process, number)

        try:
            tell(signal.SIGSTOP)
            yield
        finally:
            tell(signal.SIGCONT)

    def new_database(self):
        server, name = f"postgresql://juicerx@127.0.0.1:{self.port}", f"test_{uuid.uuid4().hex}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"


def nginx_resolves():
    said = subprocess.run([program("nginx"), "-v"], capture_output=True, text=True).stderr
    return [int(number) for number in re.findall(r"\d+", said)[:3]] >= [1, 27, 3]


@contextmanager
def nginx(urls, read_timeout=None, resolver=None, port=None):
    """The shipped configuration, with its addresses and folders changed. It looks names up only with a `resolver`."""
    binary, port, text = program("nginx"), port or free_port(), (DOCKER / "nginx.conf").read_text()
    with tempfile.TemporaryDirectory(prefix="juicerx-nginx-") as folder:
        os.chmod(folder, 0o755)
        others = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in ("fastcgi", "uwsgi", "scgi"))
        text = text.replace("/tmp/", f"{folder}/").replace("listen 8080;", f"listen 127.0.0.1:{port};{others}")
        for number, url in enumerate(urls, 1):
            text = text.replace(f"receiver-{number}:8000", url.removeprefix("http://"))
        text = text.replace("127.0.0.11", resolver) if resolver else re.sub(r"resolver .*;| resolve(?=;)", "", text)
        if read_timeout:
            text = re.sub(r"(?<=proxy_read_timeout )\w+", read_timeout, text)
        Path(folder, "nginx.conf").write_text(text)

        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        with subprocess.Popen([binary, "-e", "stderr", "-c", f"{folder}/nginx.conf", "-g", "daemon off;"]) as process:
            try:
                eventually(listening)
                yield f"http://127.0.0.1:{port}"
            finally:
                process.terminate()
