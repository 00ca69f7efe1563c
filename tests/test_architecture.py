"""What the import contracts leave open: cycles through an __init__, and what the caches hash."""

import os
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import grimp
import pytest
from numba.core.dispatcher import Dispatcher

from ctm_baselines.planning.cache import source_files
from ctm_gym.model import advance
from ctm_gym.model.compilation import HASHED_FOLDERS

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def graph():
    return grimp.build_graph("ctm_gym", "ctm_baselines", cache_dir=None)


def test_no_file_is_in_an_import_cycle_even_through_its_folders_init(graph):
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_an_environment_on_a_shipped_scenario_loads_no_reader_and_no_sumo():
    script = """
import sys
import ctm_gym

for name in {*ctm_gym.shipped_scenarios()} - {"hegyi", "zhou"}:  # whose demands are in tables
    ctm_gym.load_scenario(name)
env = ctm_gym.CTMEnv("merge")
env.reset(seed=0)
env.step(env.action_space.sample())
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ctm_gym.storage" in loaded
    unwanted = {f"ctm_gym.{name}" for name in ("reading", "importing", "sumo", "metanet")}
    assert not unwanted & set(loaded)


def is_compiled(thing):
    return isinstance(thing, Dispatcher) or getattr(thing, "__code__", None) is advance.__code__


def test_compiled_code_calls_into_other_files_only_where_the_compile_cache_looks(graph):
    calls = set()
    for name in graph.modules:
        members = vars(import_module(name))
        own = [f for f in members.values() if is_compiled(f) and f.__module__ == name]
        used = [members.get(word) for each in own for word in each.__wrapped__.__code__.co_names]
        calls |= {f.__module__ for f in used if is_compiled(f) and f.__module__ != name}
    assert "ctm_gym.model.step" in calls
    assert {name.split(".")[1] for name in calls} <= set(HASHED_FOLDERS)


def test_the_solution_cache_hashes_all_that_a_plan_is_computed_by(graph):
    # These produce the scenario, which is in the key itself, or have no say in a result.
    harmless = [
        "storage",
        "reading",
        "importing",
        "envs",
        "drawing",
        "simulators",
        "metanet",
        "sumo",
        "errors",
        "files",
        "progress",
        "runtime",
    ]
    needed = graph.find_upstream_modules("ctm_baselines.planning.plan") - {"ctm_gym"}
    files = {
        import_module(name).__file__ for name in needed if {*name.split(".")}.isdisjoint(harmless)
    }
    assert {Path(file).resolve() for file in files} <= {path.resolve() for path in source_files()}


@pytest.mark.parametrize(
    ("file", "line", "contract"),
    [
        ("ctm_gym/scenario/links.py", "from .network import Scenario", "in a cycle"),
        (
            "ctm_baselines/episodes/rollout.py",
            "from ctm_gym.task.batch import Batch",
            "entry point",
        ),
    ],
)
def test_the_contracts_catch_a_forbidden_import(tmp_path, file, line, contract):
    for folder, name in (("ctm_gym", "ctm_gym"), ("baselines", "ctm_baselines")):
        shutil.copytree(ROOT / folder, tmp_path / name, ignore=shutil.ignore_patterns("*.nb?"))
    with (tmp_path / file).open("a") as source:
        source.write(f"{line}\n")
    shutil.copy(ROOT / ".importlinter", tmp_path)
    command = Path(sys.executable).with_name("lint-imports")
    wide = os.environ | {"COLUMNS": "200"}
    done = subprocess.run(command, cwd=tmp_path, env=wide, capture_output=True, text=True)
    assert [contract in row for row in done.stdout.splitlines() if " BROKEN" in row] == [True]


@pytest.mark.slow
def test_no_test_id_depends_on_the_time_or_on_chance():
    def ids(hash_seed):
        command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", ""]
        variables = os.environ | {"PYTHONHASHSEED": hash_seed}
        printed = subprocess.check_output(command, cwd=ROOT, env=variables)
        return [line for line in printed.splitlines() if b"::" in line]

    assert ids("1") == ids("2") != []
