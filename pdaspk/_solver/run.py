"""The state of one solve, which is what a checkpoint holds."""

from dataclasses import dataclass

from .._model.system import System
from .course import Course
from .options import Options
from .outputs import Outputs


@dataclass
class Run:
    """The user's time `t` may lie behind the history's, within its last step."""

    system: System
    options: Options
    course: Course
    outputs: Outputs
    t: float
    status: str = "running"
    passed: float | None = None  # Outputs are recorded up to here; None until the initial values are.
    # A checkpoint's steps and linear solver. Until the next step, ours has not chosen its method.
    loaded: tuple[int, str] = (-1, "")

    @property
    def linear(self) -> str:
        steps, description = self.loaded
        return description if steps == self.system.stats.steps else self.course.linear.description
