"""Reads a program back: as instructions for other passes, and as text for a person."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from unfold.backends.compiler.code import Code
from unfold.backends.compiler.instructions import (
    ELEMENTWISE_PREFIX,
    HandWritten,
    Header,
    MatrixField,
    Op,
    Output,
    words_per_number,
)
from unfold.backends.compiler.primitives import Ids, Node


class Instruction(NamedTuple):
    """`results` and `arguments` are slots: [n] and [n, arity], or two lists for matrices."""

    operation: Op
    words: Code
    results: Any
    arguments: Any


def constants_of(code: Code) -> list[float]:
    """In the order in which CONSTANT counts them."""
    return list(code[Header.LENGTH : code[code[Header.SEGMENTS_AT]]].copy().view(float).tolist())


def outputs_of(code: Code) -> Code:
    """Their slots."""
    return code[code[Header.OUTPUTS_AT] :]


def segments_of(code: Code) -> list[list[Instruction]]:
    """Each segment's instructions."""
    bounds = code[code[Header.SEGMENTS_AT] : code[Header.OUTPUTS_AT]].tolist()
    return [list(_instructions(code[begin:end])) for begin, end in pairwise(bounds)]


def nodes_of(code: Code) -> tuple[list[list[Node]], Ids, Ids]:
    """Each segment's nodes, the inputs and the outputs, with an id of its own for each number."""
    count = int(code[Header.SLOTS])
    held, segments = np.arange(count), list[list[Node]]()  # the id that each slot holds by now
    for instructions in segments_of(code):
        segments.append([])
        for operation, words, results, given in instructions:
            sizes: tuple[int, ...] = ()
            if operation >= Op.MATMUL:
                sizes, given = tuple(words[MatrixField.ROWS : MatrixField.SLOTS]), given[:, None]
            arguments = () if operation == Op.CONSTANT else tuple(held[given.T])
            held[results] = count + np.arange(len(results))
            count += len(results)
            segments[-1].append(Node(operation, held[results], arguments, sizes))
    inputs = np.arange(code[Header.INPUTS])
    return segments, inputs, held[outputs_of(code)]


def _instructions(words: Code) -> Iterator[Instruction]:
    while len(words):
        operation = Op(words[0])
        if operation >= Op.MATMUL:
            middle = MatrixField.SLOTS + words[MatrixField.ARGUMENTS]
            end = middle + words[MatrixField.RESULTS]
            results, arguments = words[middle:end], words[MatrixField.SLOTS : middle]
        else:
            end = ELEMENTWISE_PREFIX + words[1] * words_per_number(operation)
            table = words[ELEMENTWISE_PREFIX:end].reshape(-1, words_per_number(operation))
            results, arguments = table[:, 0], table[:, 1:]
        yield Instruction(operation, words[:end], results, arguments)
        words = words[end:]


def listing(code: Code) -> str:
    """One line for each operation, such as `s7 = multiply_add(s2, s3, s4)`."""
    if code[Header.HAND_WRITTEN] != HandWritten.NONE:
        return f"the hand-written kernel of {HandWritten(code[Header.HAND_WRITTEN]).name.lower()}"
    fields = Header.VARIABLES_SLOT, Header.TUNING_SLOT, Header.DATA_SLOT, Header.STATE_SLOT
    inputs = ", ".join(f"{x.name.removesuffix('_SLOT').lower()} from s{code[x]}" for x in fields)
    lines = [f"inputs: H from s0, {inputs}"]
    elements, constants = range(code[Header.ELEMENTS]), constants_of(code)
    names = ["once", "free", *(f"element {k}" for k in elements)]
    names += ["joint value", "joint gradient", *(f"gradient in element {k}" for k in elements)]
    for name, instructions in zip(names, segments_of(code), strict=True):
        lines += [f"{name}:"] * bool(instructions)
        lines += [f"  {line}" for each in instructions for line in _lines(each, constants)]
    outputs = outputs_of(code)
    lines += [f"{Output(k).name.lower()}: s{outputs[k]}" for k in range(Output.SCORES)]
    return "\n".join([*lines, f"gradient and state: {_slots(outputs[Output.SCORES :])}"])


def _slots(slots: Any) -> str:
    return ", ".join(f"s{slot}" for slot in slots)


def _lines(instruction: Instruction, constants: list[float]) -> list[str]:
    operation, _, results, arguments = instruction
    name, pairs = operation.name.lower(), zip(results, arguments, strict=False)
    if operation >= Op.MATMUL:
        return [f"{_slots(results)} = {name}({_slots(arguments)})"]
    if operation == Op.NATIVE:
        return ["machine code"]
    if operation == Op.CONSTANT:
        return [f"s{slot} = {constants[index]!r}" for slot, (index,) in pairs]
    return [f"s{slot} = {name}({_slots(given)})" for slot, given in pairs]
