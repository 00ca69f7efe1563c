"""What a run of the suite returns."""

from dataclasses import asdict, dataclass
from typing import Any

from ..evaluation.suite_scores import SuiteScore
from ..report import html
from ..report.results import BenchmarkResults
from ..report.suite import ranking, remarks, scale_of
from ..runtime.provenance import versions
from ..runtime.terminal import paragraph, table_text

FORMAT = 1


@dataclass(frozen=True, repr=False)
class SuiteResults:
    """What the suite found.

    Attributes:
        version: the suite's version, which a paper should name.
        scores: one for each policy and each stored reference, the best first.
        benchmarks: in version 1, the results of the given policies on each task.
        bound: from version 2, the score of the optimum's lower bound, which no policy can pass.
    """

    version: int
    scores: tuple[SuiteScore, ...]
    benchmarks: dict[str, BenchmarkResults]
    bound: SuiteScore | None = None

    def __repr__(self) -> str:
        heading = paragraph(f"Suite version {self.version}. {scale_of(self.bound)}")
        notes = [paragraph(remark, "- ", "  ") for remark in remarks(self.scores)]
        return "\n\n".join([heading, table_text(*ranking(self.scores, self.bound)), *notes])

    def _repr_html_(self) -> str:
        return html.table(ranking(self.scores, self.bound)) + html.bullets(remarks(self.scores))

    def as_dict(self) -> dict[str, Any]:
        """The version and the scores as JSON values."""
        return {
            "format": FORMAT,
            "suite": self.version,
            "scores": [asdict(score) for score in self.scores],
            "bound": self.bound and asdict(self.bound),
            "versions": versions(),
        }
