"""Finding the text from which a function was made, and making sure that it is that text."""

import __future__

import ast
import bisect
import dis
import linecache
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType

Definition = ast.FunctionDef | ast.Lambda

# These do nothing, or depend on whether a module was imported in the same cell as the function.
_IGNORED_STEPS = ("NOP", "EXTENDED_ARG", "PUSH_NULL")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def text_of(function: FunctionType) -> str:
    """Give the whole file or cell that holds it, or nothing if Python has not kept that."""
    return "".join(linecache.getlines(function.__code__.co_filename, function.__globals__))


def find_definition(function: FunctionType) -> Definition | None:
    """Give the `def` or lambda that compiles to the function's code, if its file still has one."""
    code = function.__code__
    with suppress(SyntaxError):
        for node in _starting_at(ast.parse(text_of(function)), code.co_firstlineno):
            if _steps(_compiled_like(node, code)) == _steps(code):
                return node
    return None


def _starting_at(tree: ast.AST, line: int) -> Iterator[Definition]:
    """A line may hold several lambdas."""
    for node in ast.walk(tree):
        if isinstance(node, Definition):
            decorators = getattr(node, "decorator_list", [])
            if min(each.lineno for each in (node, *decorators)) == line:
                yield node


def _compiled_like(node: Definition, code: CodeType) -> CodeType:
    """Compile it inside a function that has the same outer variables as `code` had."""
    module = ast.parse(f"def outer({', '.join(code.co_freevars)}): pass")
    [outer] = module.body
    assert isinstance(outer, ast.FunctionDef)
    if isinstance(node, ast.Lambda):
        outer.body = [ast.copy_location(ast.Return(node), node)]
    else:
        # Under its own name, a function that calls itself would seem to use an outer variable.
        renamed = ast.FunctionDef("<inner>", node.args, node.body, [], None)
        outer.body = [ast.copy_location(renamed, node)]
    flags = code.co_flags & __future__.annotations.compiler_flag
    return _last_inner(_last_inner(compile(module, "", "exec", flags, dont_inherit=True)))


def _last_inner(code: CodeType) -> CodeType:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]


def _steps(code: CodeType) -> list[object]:
    """List what some code does, in a form that is the same wherever it was compiled."""
    kept = [step for step in dis.get_instructions(code) if step.opname not in _IGNORED_STEPS]
    offsets = [step.offset for step in kept]
    steps: list[object] = [code.co_varnames]
    for step in kept:
        argument = step.argval
        if isinstance(argument, CodeType):
            argument = _steps(argument)
        elif step.opcode in _JUMPS:
            argument = bisect.bisect_left(offsets, argument)
        elif argument == code.co_qualname and "<locals>" in code.co_qualname:
            argument = None  # An inner class holds the names of the functions around it.
        elif step.opname == "KW_NAMES":
            argument = code.co_consts[step.arg or 0]
        steps.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), type(argument), argument))
    return steps
