"""Lists of moves, and the names under which a saved fit remembers them."""

import functools
from collections.abc import Callable, Sequence

from otsos import kernels
from otsos._checks import as_choice
from otsos._mcmc.move import Kernel, Move
from otsos._mcmc.sweep import Sampler

SamplerArgument = str | Sequence[Callable[..., object]]

PAPER = (kernels.atom_walk, kernels.dirichlet_weights, kernels.noise_walk, kernels.lie_maps)
UNTEMPERED = (
    kernels.boundary_walk,
    kernels.reseed,
    kernels.joint_drift,
    kernels.joint_glide,
    kernels.noise_walk,
    kernels.gauss_newton_maps,
)
_BUILT_IN = {name: move for name, move in vars(kernels).items() if isinstance(move, Move)}
PUBLIC_NAMES = {move: name for name, move in _BUILT_IN.items()}


@functools.cache  # The same kernel gives the same move, and so compiles nothing anew.
def _as_move(kernel: Kernel) -> Move:
    return Move(getattr(kernel, "__name__", "move"), kernel)


def check_sampler(sampler: SamplerArgument) -> tuple[str, Sampler]:
    """The name to save, and the user's own moves if `sampler` lists some."""
    if isinstance(sampler, str):
        return as_choice("sampler", sampler, ("auto", "sinkhorn")), ()
    if not isinstance(sampler, list | tuple) or not sampler or not all(map(callable, sampler)):
        raise TypeError(
            'sampler must be "auto", "sinkhorn" or a list of moves, such as '
            f"[otsos.kernels.boundary_walk, otsos.kernels.gauss_newton_maps], not {sampler!r}"
        )
    moves = tuple(move if isinstance(move, Move) else _as_move(move) for move in sampler)
    return f"[{', '.join(PUBLIC_NAMES.get(move, repr(move.name)) for move in moves)}]", moves


def _names_in(saved_name: str) -> list[str]:
    return saved_name.strip("[]").split(", ")


def allows_padding(saved_name: str) -> bool:
    """Whether every move leaves out rows of no weight. A solver, or a user's move, may not."""
    known = {PUBLIC_NAMES[move] for move in (*UNTEMPERED, kernels.tempering, kernels.nuts)}
    return saved_name == "auto" or set(_names_in(saved_name)) <= known


def listed_moves(saved_name: str) -> Sampler:
    """The list of moves to which `check_sampler` gave this name."""
    names = _names_in(saved_name)
    if not set(names) <= set(_BUILT_IN):
        raise ValueError(
            f"this fit was sampled with {saved_name}, and a file cannot hold moves of your "
            "own; pass the same list as sampler"
        )
    return tuple(_BUILT_IN[name] for name in names)
