"""The mutants of one source file.

mutmut's operators make them. `mutmut run` would leave out properties, constants and the defaults of fields,
where many rules are, so its operators are applied here to the whole file.
"""

from collections import Counter
from typing import NamedTuple

import libcst as cst
import libcst.matchers as m
from libcst.metadata import MetadataWrapper, PositionProvider, WhitespaceInclusivePositionProvider
from mutmut.mutation.mutators import mutation_operators


class Change(NamedTuple):
    """Names a mutant in a way that outlasts edits elsewhere in the file."""

    scope: str
    was: str
    now: str
    occurrence: int = 1  # among the same changes in the same scope


class Mutant(NamedTuple):
    change: Change
    statement_line: int
    source: str


def _leave_out_a_part(node):
    """mutmut bends rules, but removes none."""
    if m.matches(node, m.Expr(m.Call() | m.Await()) | m.Raise() | m.Return(value=None)):
        yield cst.Pass()
    elif isinstance(node, cst.BooleanOperation):
        for kept in (node.left, node.right):
            yield kept.with_changes(lpar=[*node.lpar, *kept.lpar], rpar=[*kept.rpar, *node.rpar])
    elif m.matches(node, m.Call(m.Name("abs"))):
        yield node.args[0].value.with_changes(lpar=[cst.LeftParen()], rpar=[cst.RightParen()])


_TYPED_LITERAL = m.AnnAssign(value=m.Name("None") | m.Integer() | m.Float())
# One change to each string is enough.
_OPERATORS = [
    *(
        (kind, make)
        for kind, name, make in mutation_operators
        if name not in ("string.lower", "string.upper")
    ),
    (cst.CSTNode, _leave_out_a_part),
]


def mutants_of(source):
    wrapper = MetadataWrapper(cst.parse_module(source))
    module, starts = wrapper.module, wrapper.resolve(PositionProvider)
    spans = wrapper.resolve(WhitespaceInclusivePositionProvider)
    lines, seen, mutants = source.splitlines(keepends=True), Counter(), {}

    def spliced(node, replacement):
        if isinstance(node, cst.BaseCompoundStatement):
            return module.deep_replace(node, replacement).code
        start, end = spans[node].start, spans[node].end
        before = "".join(lines[: start.line - 1]) + lines[start.line - 1][: start.column]
        after = lines[end.line - 1][end.column :] + "".join(lines[end.line :])
        return before + module.code_for_node(replacement) + after

    def visit(node, scope, line):
        if isinstance(node, cst.Annotation | cst.Decorator):
            return
        if isinstance(node, cst.FunctionDef | cst.ClassDef):
            scope = (*scope, node.name.value)
        if isinstance(node, cst.BaseStatement):
            line = starts[node].start.line
        for replacement in (new for kind, make in _OPERATORS if isinstance(node, kind) for new in make(node)):
            if m.matches(node, _TYPED_LITERAL):
                continue  # its value is changed below; here it would only get a type that mypy refuses
            mutated = spliced(node, replacement)
            was, now = _difference(source, mutated)
            # None for False is no change to a truth value, and mypy refuses it.
            if mutated not in mutants and now != was.replace("False", "None", 1) and _compiles(mutated):
                key = (".".join(scope) or "module", was, now)
                seen[key] += 1
                mutants[mutated] = Mutant(Change(*key, seen[key]), line, mutated)
        for child in node.children:
            visit(child, scope, line)

    visit(module, (), 1)
    return list(mutants.values())


def _difference(source, mutated):
    """The lines that differ, without their layout and comments."""
    was, now = ([line.split("  # ")[0].strip() for line in text.splitlines()] for text in (source, mutated))
    for end in (0, -1):
        while was and now and was[end] == now[end]:
            del was[end], now[end]
    return " ".join(was), " ".join(now)


def _compiles(source):
    try:
        compile(source, "mutant", "exec")
    except SyntaxError:
        return False
    return True
