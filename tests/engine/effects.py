"""Finds all that each routine of a kernel may write to, by following every branch of its source.

A value is the set of things that it may stand for: states, lists of them, arrays and tuples of values.
A number is the empty set. A place is a field, named by its first path from the root.
"""

import ast
import builtins
import inspect
import textwrap
from functools import cache
from typing import NamedTuple

import numpy as np

from echocfb.compiled import State
from echocfb.compiled.routines import Routine, _Choice

NUMBER = frozenset()


class Array(NamedTuple):
    place: str
    dimensions: int


class Call(NamedTuple):
    function: object
    arguments: tuple


class Effects:
    def __init__(self, function, root):
        self.paths, self.holders = {}, {}  # By the id of a state or an array; and by place.
        self.results, self.own_writes, self.callees, self._writes = {}, {}, {}, {}
        self._name(root, "stream")
        self.root = Call(function, (frozenset([root]),))
        self.follow(self.root)

    def _name(self, thing, path):
        if isinstance(thing, list):
            for index, item in enumerate(thing):
                self._name(item, f"{path}.{index}")
        elif isinstance(thing, State | np.ndarray) and id(thing) not in self.paths:
            self.paths[id(thing)] = path
            for name, value in thing.__getstate__().items() if isinstance(thing, State) else ():
                self.holders[f"{path}.{name}"] = thing, name
                self._name(value, f"{path}.{name}")

    def follow(self, call):
        if call not in self.results:
            body = _Body(self, call)
            self.results[call], self.own_writes[call], self.callees[call] = body.run()
        return self.results[call]

    def writes(self, call, skips=None):
        """With those of all that it calls, but for the functions that `skips` accepts."""
        if (call, skips) not in self._writes:
            callees = (callee for callee in self.callees[call] if not (skips and skips(callee.function)))
            self._writes[call, skips] = self.own_writes[call].union(*(self.writes(c, skips) for c in callees))
        return self._writes[call, skips]


@cache
def _tree(function):
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


class _Body:
    """A name stands for all that is ever assigned to it, so the order of the statements does not matter."""

    def __init__(self, effects, call):
        self.effects, self.function, self.tree = effects, call.function, _tree(call.function)
        self.names = dict(zip((each.arg for each in self.tree.args.args), call.arguments, strict=True))
        self.result, self.writes, self.callees = NUMBER, set(), set()

    def run(self):
        known = None
        while known != (known := {name: value for name, value in self.names.items() if value}):
            for statement in self.tree.body:
                self.evaluate(statement)
        return self.result, self.writes, self.callees

    def evaluate(self, node):
        match node:
            case ast.Name(name):
                return self.names.get(name, NUMBER)
            case ast.Attribute(value, name):
                states = (each for each in self.evaluate(value) if isinstance(each, State))
                return NUMBER.union(*(self.field(state, name) for state in states))
            case ast.Subscript(value, index):
                self.evaluate(index)
                return NUMBER.union(*(_indexed(each, index) for each in self.evaluate(value)))
            case ast.Tuple(items):
                values = tuple(map(self.evaluate, items))
                return frozenset([values]) if any(values) else NUMBER
            case ast.IfExp(test, first, second):
                self.evaluate(test)
                return self.evaluate(first) | self.evaluate(second)
            case ast.Call(function, arguments):
                return self.call(function, tuple(map(self.evaluate, arguments)))
            case ast.Assign(targets, value):
                for target in targets:
                    self.assign(target, self.evaluate(value))
                return NUMBER
            case ast.AnnAssign(target, _, value) | ast.NamedExpr(target, value):
                self.assign(target, self.evaluate(value))
                return self.evaluate(target)
            case ast.AugAssign(target):
                self.write(self.evaluate(target))  # In place, if it is an array.
                self.assign(target, NUMBER)
            case ast.For(target, items):
                self.assign(target, NUMBER.union(*(_indexed(each, None) for each in self.evaluate(items))))
            case ast.Return(value) if value:
                self.result |= self.evaluate(value)
                return NUMBER
        for child in ast.iter_child_nodes(node):
            self.evaluate(child)
        return NUMBER

    def field(self, state, name):
        value = getattr(state, name)
        if isinstance(value, np.ndarray):
            return {Array(self.effects.paths[id(value)], value.ndim)}
        if isinstance(value, list):
            return {frozenset(value)}
        return {value} if isinstance(value, State) else NUMBER

    def assign(self, target, value):
        match target:
            case ast.Name(name):
                self.names[name] = self.names.get(name, NUMBER) | value
            case ast.Tuple(items):
                for position, item in enumerate(items):
                    self.assign(
                        item, NUMBER.union(*(_indexed(each, ast.Constant(position)) for each in value))
                    )
            case ast.Attribute(states, name):
                self.writes |= {f"{self.effects.paths[id(state)]}.{name}" for state in self.evaluate(states)}
            case ast.Subscript(arrays, index):
                self.evaluate(index)
                self.write(self.evaluate(arrays))

    def write(self, value):
        self.writes |= {each.place for each in value if isinstance(each, Array)}

    def call(self, node, arguments):
        name = ast.unparse(node)
        callee = self.function.__globals__.get(name, getattr(builtins, name, None))
        if isinstance(callee, Routine):
            functions = {callee.function}
        elif isinstance(callee, _Choice):
            functions = {callee._functions[type(state)] for state in arguments[0]}
        elif name.startswith("store"):
            self.write(arguments[0])
            return NUMBER
        else:
            is_harmless = name.startswith(("load", "repeat", "len")) or not any(arguments)
            assert is_harmless and not self.evaluate(getattr(node, "value", node)), f"what may {name} change?"
            return NUMBER
        calls = {Call(function, arguments) for function in functions}
        self.callees |= calls
        return NUMBER.union(*map(self.effects.follow, calls))


def _indexed(thing, index):
    if isinstance(thing, Array):
        indices = index.elts if isinstance(index, ast.Tuple) else [index]
        dimensions = thing.dimensions - sum(not isinstance(each, ast.Slice) for each in indices)
        return {Array(thing.place, dimensions)} if dimensions else NUMBER
    if isinstance(thing, tuple):
        return thing[index.value] if isinstance(index, ast.Constant) else NUMBER.union(*thing)
    return thing  # Any state of a list.
