import inspect
import io
import re
import sys
import threading
from html.parser import HTMLParser
from types import ModuleType

import dask
import pytest
from tqdm import tqdm

import xrda
import xrda.models
from xrda.accessor import DataAssimilation
from xrda.plot.plots import Plots
from xrda.workflows import progress


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.cells = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.cells.append(data)

    def after(self, cell):
        return self.cells[self.cells.index(cell) + 1]


def test_a_result_shows_its_counts_its_left_out_error_and_its_choices(prior, obs):
    obs.loc[:1, "x"] = 99.0
    result = prior.da.assimilate(obs, seed=0)
    page = Page(result.da._repr_html_())
    assert (page.after("used"), page.after("outside grid")) == ("23", "2")
    assert f"left out: {float(result.t_left_out_rmse):.3g}" in page.cells
    assert page.after("enif_shrinkage") == f"{float(result.enif_shrinkage):.3g}"


def test_users_text_stays_text(prior, obs):
    name = "<b onclick=x>t<img src=y>"
    named = prior.rename(t=name, member="<script>").da.configure(member_dim="<script>")
    result = named.da.assimilate(obs.rename(columns={"t": name}), "etkf")
    result.attrs["xrda_method"] = "<iframe>"
    page = Page(result.da._repr_html_())
    assert page.tags == {"div", "details", "summary", "b", "table", "tr", "td"}
    assert name in page.cells


def test_a_lazy_result_is_not_computed_to_be_shown(prior, obs):
    lazy = prior.chunk().da.assimilate(obs)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert "not been computed" in lazy.da._repr_html_()


@pytest.mark.parametrize(
    ("verb", "words"),
    [("assimilate", "Assimilating"), ("calibrate", "Calibrating"), ("cross_validate", "fold")],
)
def test_long_work_shows_progress_in_a_notebook(verb, words, prior, obs, monkeypatch):
    screen, started = io.StringIO(), threading.Event()

    def bar(*items, **options):
        shown = tqdm(*items, file=screen, **options)
        started.set()
        return shown

    monkeypatch.setattr(progress, "tqdm", bar)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    getattr(prior.da, verb)(obs, "etkf")
    assert started.is_set() and not screen.getvalue()
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    getattr(prior.da, verb)(obs, "etkf")
    assert words in screen.getvalue()


def public():
    classes = {"da": DataAssimilation, "da.plot": Plots}
    for module in (xrda, xrda.models):
        for name in module.__all__:
            yield name, (thing := getattr(module, name))
            classes |= {name: thing} if inspect.isclass(thing) else {}
    for owner, kind in classes.items():
        for name, thing in inspect.getmembers(kind) if owner == "da" else vars(kind).items():
            # A function that is only an option's default has another name than that option.
            if inspect.isfunction(thing) and thing.__name__ == name and not name.startswith("_"):
                yield f"{owner}.{name}", thing


@pytest.mark.parametrize(("name", "thing"), dict(public()).items())
def test_help_has_each_parameter_the_result_and_an_example(name, thing):
    text = inspect.getdoc(thing)
    assert ">>> " in text
    assert inspect.isclass(thing) or "Returns\n" in text
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        signature = inspect.signature(thing)
        listed = " ".join(re.findall(r"(?m)^[\w, *]+$", text))
        assert {*signature.parameters} - {"self"} <= {*re.findall(r"\w+", listed)}
        assert len(str(signature)) < 800
