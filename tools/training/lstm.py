"""An LSTM layer in bfloat16, whose cells run in echocfb's kernels.

PyTorch's own takes three times as long on layers this narrow, and would be half of every step.
Two neighbouring units share a packed word, and the kernels treat both halves alike.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from echocfb.compiled import Floats2, Floats3, Floats4, kernel, routine
from echocfb.compiled.lanes import (
    LANES,
    PACKED,
    Lanes,
    as_complex,
    imaginary,
    load_complex,
    load_packed,
    real,
    store_complex,
    store_packed,
)
from echocfb.dsp.vectors import sigmoid, tanh

Words = np.ndarray  # (step, sequence, pair of units)


@routine
def _sigmoids(pair: Lanes) -> Lanes:
    return as_complex(sigmoid(real(pair)), sigmoid(imaginary(pair)))


@routine
def _tanhs(pair: Lanes) -> Lanes:
    return as_complex(tanh(real(pair)), tanh(imaginary(pair)))


@routine
def _times(left: Lanes, right: Lanes) -> Lanes:
    return as_complex(real(left) * real(right), imaginary(left) * imaginary(right))


@kernel
def _step(step: int, gates: Words, bias: Floats2, cells: Floats4, outputs: Words) -> None:
    """Turns the step's gates into their activations, in place."""
    size = outputs.shape[2]
    for row in range(gates.shape[1]):
        for n in range(0, size, LANES):
            i = _sigmoids(load_packed(gates, (step, row, n)) + load_complex(bias, n))
            f = _sigmoids(load_packed(gates, (step, row, size + n)) + load_complex(bias, size + n))
            g = _tanhs(load_packed(gates, (step, row, 2 * size + n)) + load_complex(bias, 2 * size + n))
            o = _sigmoids(load_packed(gates, (step, row, 3 * size + n)) + load_complex(bias, 3 * size + n))
            cell = _times(f, load_complex(cells, (step, row, n))) + _times(i, g)
            store_complex(cells, (step + 1, row, n), cell)
            store_packed(outputs, (step + 1, row, n), _times(o, _tanhs(cell)))
            activations = i, f, g, o
            for gate in range(4):
                store_packed(gates, (step, row, gate * size + n), activations[gate])


@kernel
def _step_backwards(
    step: int, gates: Words, cells: Floats4, slopes: Words, cell_slopes: Floats3, bias_slopes: Floats2
) -> None:
    """Turns the step's activations into the gates' slopes, in place."""
    size = slopes.shape[2]
    for row in range(gates.shape[1]):
        for n in range(0, size, LANES):
            i, f = load_packed(gates, (step, row, n)), load_packed(gates, (step, row, size + n))
            g, o = (
                load_packed(gates, (step, row, 2 * size + n)),
                load_packed(gates, (step, row, 3 * size + n)),
            )
            squashed = _tanhs(load_complex(cells, (step + 1, row, n)))
            passed = _times(load_packed(slopes, (step, row, n)), o)
            shown = _times(passed, squashed)
            cell = load_complex(cell_slopes, (row, n)) + passed - _times(shown, squashed)
            taken, kept = _times(cell, i), _times(cell, f)
            news, held = _times(taken, g), _times(kept, load_complex(cells, (step, row, n)))
            store_complex(cell_slopes, (row, n), kept)
            by_gate = (
                news - _times(news, i),
                held - _times(held, f),
                taken - _times(news, g),
                shown - _times(shown, o),
            )
            for gate in range(4):
                at = gate * size + n
                store_packed(gates, (step, row, at), by_gate[gate])
                store_complex(bias_slopes, at, load_complex(bias_slopes, at) + by_gate[gate])


def _words(values: Tensor) -> Words:
    return values.view(torch.int32).numpy().view(PACKED)


def _in_halves(values: Tensor) -> Tensor:
    """(..., unit) as the kernels see packed words: (..., high or low half, pair)."""
    return values.float().unflatten(-1, (-1, 2)).flip(-1).transpose(-1, -2).contiguous()


def _from_halves(halves: Tensor) -> Tensor:
    return halves.transpose(-1, -2).flip(-1).flatten(-2)


class _Recurrence(torch.autograd.Function):
    """No gradient reaches the first state, or comes from the last cell."""

    @staticmethod
    def forward(
        context: Any, gates: Tensor, weights: Tensor, bias: Tensor, output: Tensor, cell: Tensor
    ) -> tuple[Tensor, Tensor]:
        steps, halves = len(gates), _in_halves(cell)
        outputs, cells = gates.new_empty(steps + 1, *output.shape), halves.new_empty(steps + 1, *halves.shape)
        outputs[0], cells[0], gates = output, halves, gates.detach()
        arrays = _words(gates), _in_halves(bias.detach()).numpy(), cells.numpy(), _words(outputs)
        transposed = weights.T.contiguous()
        for step, (now, before) in enumerate(zip(gates, outputs, strict=False)):
            now.addmm_(before, transposed)
            _step(step, *arrays)
        context.kept = gates, weights.detach(), outputs, cells
        last_cell = _from_halves(cells[-1])
        context.mark_non_differentiable(last_cell)
        return outputs[1:].clone(), last_cell

    @staticmethod
    def backward(context: Any, *output_slopes: Tensor) -> tuple[Tensor, Tensor, Tensor, None, None]:
        (gates, weights, outputs, cells), context.kept = context.kept, None
        slopes = output_slopes[0].clone(memory_format=torch.contiguous_format)
        cell_slopes, bias_slopes = torch.zeros_like(cells[0]), torch.zeros(2, gates.shape[2] // 2)
        arrays = _words(gates), cells.numpy(), _words(slopes), cell_slopes.numpy(), bias_slopes.numpy()
        for step in reversed(range(len(gates))):
            _step_backwards(step, *arrays)
            if step:
                slopes[step - 1].addmm_(gates[step], weights)
        return (
            gates,
            gates.flatten(0, 1).T @ outputs[:-1].flatten(0, 1),
            _from_halves(bias_slopes),
            None,
            None,
        )


def run_lstm(layer: nn.LSTM, inputs: Tensor, output: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """All outputs (step, sequence, unit), then the last output and cell (sequence, unit)."""
    if inputs.dtype != torch.bfloat16:
        outputs, (output, cell) = layer(inputs, (output[None], cell[None]))
        return outputs, output[0], cell[0]
    ((input_weights, weights, *biases),) = layer.all_weights
    gates = nn.functional.linear(inputs, input_weights)
    outputs, cell = _Recurrence.apply(gates, weights.bfloat16(), sum(biases), output, cell)
    return outputs, outputs[-1], cell
