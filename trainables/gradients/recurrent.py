"""Recurrent layers written out step by step, since torch's fused ones cannot run under vmap.

Every product goes through the linear kernel, whose uses of a weight over time are then joined into one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from trainables.gradients.tape import Kernel, Tape

State = tuple[Tensor, ...]
Cell = Callable[[Tensor, Tensor, State], State]
"""(the input's projection, the hidden state's projection, the state) to the next state."""


def _lstm(x: Tensor, h: Tensor, state: State) -> State:
    write, forget, candidate, read = (x + h).chunk(4, -1)
    memory = forget.sigmoid() * state[1] + write.sigmoid() * candidate.tanh()
    return read.sigmoid() * memory.tanh(), memory


def _gru(x: Tensor, h: Tensor, state: State) -> State:
    (x_reset, x_keep, x_new), (h_reset, h_keep, h_new) = x.chunk(3, -1), h.chunk(3, -1)
    new = (x_new + (x_reset + h_reset).sigmoid() * h_new).tanh()
    return (new + (x_keep + h_keep).sigmoid() * (state[0] - new),)


def _unroll(cell: Cell, tape: Tape, input: Tensor, start: Tensor | Sequence[Tensor], *rest: Any) -> Any:
    if isinstance(rest[1], Sequence):  # A packed sequence, whose lengths differ from row to row.
        return NotImplemented
    weights, has_biases, n_layers, dropout, training, bidirectional, batch_first = rest
    starts = [start] if isinstance(start, Tensor) else start
    directions = 2 if bidirectional else 1
    weights_per_direction = len(weights) // (n_layers * directions)
    finals = []
    with tape:
        x = input.transpose(0, 1) if batch_first else input
        for layer in range(n_layers):
            if layer:
                x = F.dropout(x, dropout, training)
            outputs = []
            for backwards in range(directions):
                index = layer * directions + backwards
                own = list(weights[index * weights_per_direction : (index + 1) * weights_per_direction])
                if not has_biases:
                    own[2:2] = [None, None]
                output, final = _run_sequence(cell, x, tuple(s[index] for s in starts), own, bool(backwards))
                outputs.append(output)
                finals.append(final)
            x = torch.cat(outputs, -1)
    return x.transpose(0, 1) if batch_first else x, *map(torch.stack, zip(*finals, strict=True))


def _run_sequence(
    cell: Cell, x: Tensor, state: State, weights: list[Any], backwards: bool
) -> tuple[Tensor, State]:
    input_weight, hidden_weight, input_bias, hidden_bias, *projection = weights
    order = slice(None, None, -1 if backwards else 1)
    outputs = []
    for step in F.linear(x, input_weight, input_bias).unbind()[order]:
        state = cell(step, F.linear(state[0], hidden_weight, hidden_bias), state)
        if projection:
            state = (F.linear(state[0], projection[0]), *state[1:])
        outputs.append(state[0])
    return torch.stack(outputs[order]), state


def _one_step(cell: Cell, tape: Tape, input: Tensor, start: Tensor | Sequence[Tensor], *weights: Any) -> Any:
    with tape:
        state = (start,) if isinstance(start, Tensor) else tuple(start)
        _, state = _run_sequence(cell, input[None], state, [*weights, None, None][:4], backwards=False)
    return state[0] if isinstance(start, Tensor) else state


CELLS: dict[str, Cell] = {
    "lstm": _lstm,
    "gru": _gru,
    "rnn_tanh": lambda x, h, _: ((x + h).tanh(),),
    "rnn_relu": lambda x, h, _: ((x + h).relu(),),
}

RECURRENT: dict[Any, Kernel] = {
    getattr(torch, name + suffix): partial(kernel, cell)
    for name, cell in CELLS.items()
    for suffix, kernel in (("", _unroll), ("_cell", _one_step))
}
