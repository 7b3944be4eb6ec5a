"""A function's identity follows all that it reaches, and is the same in another process."""

import json
from pathlib import Path

from helpers import python

HELPER = "def level(design):\n    return {edit}\n"
SCRIPT = """
import dataclasses, functools, json, pathlib, types
import control, helper, lisactl, numpy, pandas
from helper import level as imported
from lisactl.campaign.identity import identity

def near(design): return {edit}
@functools.cache
def cached(design): return {edit}
@dataclasses.dataclass
class Settings:
    frequency: float
class Metric:
    def __call__(self, design): return {edit}
    def method(self, design): return self.inner()
    @staticmethod
    def inner(): return {edit}
settings, space = Settings({edit}), types.SimpleNamespace(a={edit})
system, table = control.tf({edit}, [1, 1]), pandas.Series([{edit}])
path, sine = pathlib.Path("{edit}"), lisactl.Sine("guidance_x1", {edit}, 1)
closed = lisactl.close_loop(lisactl.load_design().override({{"loops.x1.gain": {edit}}}))
loop = [{edit}]
loop.append(loop)
def unedited(design): return lisactl.check(design), numpy.pi, design.name in {{"a", "b", "c"}}

print(json.dumps([identity(function) for function in (
    unedited,
    lambda d: [near(d) for _ in range(2)],
    lambda d: helper.level(d),
    lambda d: imported(d),
    lambda d: cached(d),
    lambda d: settings.frequency,
    lambda d: space.a,
    lambda d: system,
    lambda d: table,
    lambda d: path,
    lambda d: sine,
    lambda d: loop,
    lambda d: closed,
    functools.partial(max, {edit}),
    Metric(),
    Metric().method,
)]))
"""


def identities(edit):
    Path("helper.py").write_text(HELPER.format(edit=edit))
    Path("script.py").write_text(SCRIPT.format(edit=edit))
    done = python("-B", "script.py")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_an_edit_changes_the_identity_and_nothing_else_does():
    first, again, edited = identities(1), identities(1), identities(2)
    assert first == again
    assert [k for k, (a, b) in enumerate(zip(first, edited, strict=True)) if a == b] == [0]
