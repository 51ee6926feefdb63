"""Inside the image: JupyterLab starts, and answers only to its token."""

import os
import secrets
import subprocess
import time
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

TOKEN = secrets.token_hex()
PORT = 18888


def status(query: str) -> int | None:
    """The server's answer to a request for a notebook, or None while it is starting."""
    try:
        return urlopen(f"http://127.0.0.1:{PORT}/api/contents/first_network.ipynb{query}").status
    except HTTPError as error:
        return error.code
    except URLError:
        return None


command = ["/opt/liftedfem/docker/entrypoint", "lab", "--ip=127.0.0.1", f"--port={PORT}"]
server = subprocess.Popen(
    [*command, "--log-level=ERROR"], env=os.environ | {"JUPYTER_TOKEN": TOKEN}
)
try:
    deadline = time.monotonic() + 120
    while status("") is None and server.poll() is None and time.monotonic() < deadline:
        time.sleep(0.5)
    assert (status(""), status(f"?token={TOKEN}")) == (403, 200)
finally:
    server.terminate()
    server.wait()
