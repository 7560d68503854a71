import json
import os
import re
import shutil
import subprocess

import pytest

import netqdsg

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
)
# The report runs no script, so a page around it does the measuring.
AROUND = """<body onload="document.body.textContent = JSON.stringify(
  [...document.querySelectorAll('iframe')].map(({contentDocument: page}) => ({
    heading: page.querySelector('h1').textContent,
    drawn: [...page.images].filter(image => image.naturalWidth && image.height > 100).length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    styled: getComputedStyle(page.querySelector('.tiles')).display == 'grid',
  })))">
<iframe src="run/report.html" width="360"></iframe>
<iframe src="run/report.html" width="1280"></iframe>"""


@pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
@pytest.mark.slow
def test_the_report_draws_and_fits_on_a_phone_and_a_desktop(tmp_path):
    problem = netqdsg.Problem.synthetic(3, 4)
    options = {"runtime": "sim", "link": "distance,lte", "rounds": 30, "out": tmp_path / "run"}
    netqdsg.solve(problem, "zoo:Abilene", **options)
    (tmp_path / "around.html").write_text(AROUND)
    command = [BROWSER, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append((tmp_path / "around.html").as_uri())
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    phone, desktop = json.loads(re.search(r">(\[\{.*\}\])<", shown.stdout)[1])
    assert phone == desktop
    assert phone.pop("heading").startswith("admm at 8 bits ran 30 rounds on 11 nodes")
    assert phone == {"drawn": 6, "overflow": 0, "styled": True}
