"""Import the small BeATS, GMNS and TNTP cases, with edits, and measure the result."""

import shutil
import warnings
from pathlib import Path

from ctm_gym import CTMEnv, import_scenario
from ctm_gym.scenario.loads import link_loads

CASES = Path(__file__).with_name("importers") / "cases"


class Case:
    """A copy of a case, imported after `edits`.

    Each edit is a file's name with either its new text or a mapping of replacements.
    """

    def __init__(self, folder, name, edits=None, **options):
        shutil.copytree(CASES / name, folder, dirs_exist_ok=True)
        for file, edit in (edits or {}).items():
            text = edit if isinstance(edit, str) else (folder / file).read_text()
            for old, new in () if isinstance(edit, str) else edit.items():
                assert old in text
                text = text.replace(old, new)
            (folder / file).write_text(text)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.scenario = import_scenario(next(folder.glob("*.xml"), folder), **options)
        assert all(each.category is UserWarning for each in caught)
        self.notes = "\n".join(str(each.message) for each in caught)
        self.links = {link.id: link for link in self.scenario.links}

    def vehicles(self, *links):
        """The vehicles that each of `links` would carry if there were no queues."""
        loads = dict(zip(self.links, link_loads(self.scenario).vehicles, strict=True))
        return [loads[link] for link in links]

    def run(self):
        """The vehicles that enter with no control, and their travel time in veh·h."""
        env = CTMEnv(self.scenario, control_interval=f"{self.scenario.duration} s")
        env.reset(seed=0)
        info = env.step(env.actions.encode())[4]
        return info["entered"], info["cost"]
