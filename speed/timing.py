"""What the speed scripts share: the I-80 file, and timing contenders in turn."""

import platform
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from ctm_gym import Scenario, import_scenario

I80 = Path(__file__).parents[2] / "shared" / "data" / "i80" / "I80_sirius.xml"


def i80(path: Path, start: str | None = None, end: str | None = None) -> Scenario:
    """A window of I-80 at 10 s steps."""
    if not path.exists():
        sys.exit(f"{path} is missing. docs/scenarios.md says where to get it; pass it as --i80.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_scenario(path, time_step="10s", start=start, end=end)


def seconds(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def alternate(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median of what each contender measures. They take turns, so drift hits all alike."""
    turns = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(turn[name] for turn in turns) for name in contenders}


def hardware() -> str:
    """The processor's name."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
