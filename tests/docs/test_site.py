"""The site's settings, on a manual of two pages. `make docs` builds the real one."""

import shutil
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def build(folder, readme):
    shutil.copytree(DOCS / "style", folder / "docs/style")
    shutil.copy(DOCS / "conf.py", folder / "docs")
    (folder / "docs/contents.txt").write_text("```{toctree}\ndocs/page\n```\n")
    (folder / "docs/page.md").write_text("# Page\n\n## A part\n")
    (folder / "README.md").write_text(f"# Front\n\n{readme}\n")
    command = [sys.executable, "-m", "sphinx", "--fail-on-warning", "-c", "docs", ".", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_links_and_formulae_render_without_another_host(tmp_path):
    result = build(tmp_path, "[A link](docs/page.md#a-part) and $x^2$")
    assert result.returncode == 0, result.stderr
    page = (tmp_path / "site/index.html").read_text("utf-8")
    assert 'href="docs/page.html#a-part"' in page
    assert "<msup>" in page
    assert 'src="http' not in page


def test_a_broken_link_anchor_or_picture_fails_the_build(tmp_path):
    result = build(tmp_path, "[a](docs/lost.md) [b](docs/page.md#gone) [c](#absent) ![d](no.png)")
    assert result.returncode != 0
    assert not [name for name in ("lost", "gone", "absent", "no.png") if name not in result.stderr]
