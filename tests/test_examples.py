"""The examples of the manual and of the paper."""

import re

import numpy as np
import pytest

import irjax
from tests.support.paths import ROOT, outside_file

pytestmark = pytest.mark.usefixtures("unoptimised")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Σ at the lowest frequency, at k = (0, 0) and (π, 0), for U = 2, β = 1000 and 64 × 64.
SECOND_ORDER = [-0.030889344453 - 0.014453948000j, -0.156328178233j]


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if python_blocks(p)], ids=lambda page: page.name
)
@pytest.mark.long
def test_manual(page, monkeypatch):
    """A line `print(x)  # 1.234` promises that value, to the digits given."""
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code, printed = "\n".join(python_blocks(page)), []
    exec(code, {"print": printed.append})
    promised = re.findall(r"^print\(.*\)  # (\S+?)[,:]?(?: .*)?$", code, re.M)
    assert len(printed) == len(promised) > 0
    for value, text in zip(printed, promised, strict=True):
        if "." in text:
            assert float(value) == pytest.approx(
                float(text), abs=10.0 ** -len(text.split(".")[1])
            )
        else:
            assert str(value) == text


def test_links_lead_somewhere_and_every_page_is_linked():
    reached = {ROOT / "README.md"}
    for page in PAGES:
        links = re.findall(
            r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
        )
        for name, anchor in links:
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page.name, name)
            reached.add(target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                assert anchor in [title.lower().replace(" ", "-") for title in titles], (
                    page.name
                )
    assert reached >= {*PAGES, *(ROOT / "notebooks").glob("*.ipynb")}


def test_second_order_hubbard_model():
    basis = irjax.FiniteTempBasis("F", 1e3, 1e2, 1e-15)
    tau, wn = irjax.TauSampling(basis), irjax.MatsubaraSampling(basis, positive_only=True)
    cosine = np.cos(np.linspace(0, 2 * np.pi, 64, endpoint=False))
    g_k = 1 / (1j * wn.frequencies[:, None, None] + 2 * (cosine[:, None] + cosine))
    g_r = np.fft.ifft2(irjax.Transform(wn, tau)(g_k)).real
    sigma = irjax.Transform(tau, wn)(np.fft.fft2(-4 * g_r**2 * tau.reflect(g_r)).real)
    assert np.asarray(sigma)[0, [0, 32], 0] == pytest.approx(SECOND_ORDER, abs=1e-10)


def test_listings_of_the_paper_with_only_the_import_changed():
    paper = outside_file("paper.tex").read_text(encoding="utf-8")
    listings = re.findall(r"\\begin\{python\}\n(.*?)\\end\{python\}", paper, re.S)
    first, *second = (
        s.replace("import sparse_ir", "import irjax as sparse_ir") for s in listings
    )

    names = {}
    exec(first, names)
    printed = re.search(r"singular values:  \[(.*?)\]", paper, re.S)[1].split()
    assert np.asarray(names["b"].s) == pytest.approx(np.array(printed[:43], float), rel=1e-8)
    assert names["hatF_t"].shape == (43, 10)

    exec("\n".join(second), names)
    lowest = names["skf"][names["nw"] // 2]
    assert names["b"].size == 137
    assert lowest[[0, 32], 0] == pytest.approx(SECOND_ORDER, abs=1e-10)
