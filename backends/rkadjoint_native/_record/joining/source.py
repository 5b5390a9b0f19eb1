"""A function's code, rewritten so that each piece of it that may branch goes through a joiner.

    if y[i] > level:           def piece():
        rate += 1        ->        nonlocal rate
                                   if y[i] > level:
                                       rate += 1
                               joiner.run(piece)

The new code does what the old does, so long as the joiner calls each piece once.
"""

import __future__

import ast
import copy
import dis
import linecache
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import TypeAlias

_Function: TypeAlias = ast.FunctionDef | ast.Lambda

_JOINER = "<joiner>"
"""The constant that stands for the joiner until the code has been compiled."""
_PIECE = "<piece>"

_SCOPES = ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef
_COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
_LOOPS = ast.For, ast.While
_BINDING_OTHERWISE = (
    *(ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom),
    *(ast.AnnAssign, ast.NamedExpr, ast.Delete, ast.Global, ast.Nonlocal),
    *(ast.ExceptHandler, ast.Match),
)
"""The nodes that bind or unbind a name in a way that a piece could not hand back."""
_ABOUT_THE_FRAME = frozenset({"super", "locals", "vars", "dir", "eval", "exec"})
_BRANCHING_BUILTINS = frozenset({"max", "min", "any", "all"})
_INCIDENTAL = frozenset({"EXTENDED_ARG", "NOP", "NOT_TAKEN", "PUSH_NULL"})
"""The instructions that depend on what else was compiled with a function."""


def with_pieces(function: FunctionType, joiner: object) -> CodeType | None:
    """The code of a function with its pieces run by `joiner.run(piece, *arguments)`.

    It is None if the function's source is lost, or has changed since it was compiled.
    """
    code = function.__code__
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    try:
        for node in _definitions_of(code, ast.parse(source)):
            if _instructions(_compiled(copy.deepcopy(node), code)) == _instructions(code):
                has_own_sum = "sum" in function.__globals__ or "sum" in _names_in(code)
                rewritten = _compiled(_Rewriter(has_own_sum).visit(node), code)
                return _with_joiner(rewritten, joiner, code.co_name)
    except SyntaxError:
        pass
    return None


def _definitions_of(code: CodeType, module: ast.Module) -> Iterator[_Function]:
    """The functions in a module that begin on the first line of some code."""
    for node in ast.walk(module):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = min(x.lineno for x in (node, *getattr(node, "decorator_list", ())))
            if first == code.co_firstlineno:
                yield node


def _compiled(node: _Function, like: CodeType) -> CodeType:
    """The code of a function, compiled where it has the free variables of `like`."""
    statement: ast.stmt
    if isinstance(node, ast.Lambda):
        statement = ast.copy_location(ast.Expr(node), node)
    else:
        # Under its own name it would see itself, and not what that name means in its module.
        node.name = _PIECE
        statement = node
    outer = ast.copy_location(_definition(like.co_freevars, [statement]), node)
    module = ast.fix_missing_locations(ast.Module([outer], []))
    flags = like.co_flags & __future__.annotations.compiler_flag
    (enclosing,) = _inner_code(compile(module, like.co_filename, "exec", flags, dont_inherit=True))
    # Its defaults and annotations come before it.
    return _inner_code(enclosing)[-1]


def _inner_code(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _names_in(code: CodeType) -> set[str]:
    """The variables of some code, and of the code in it."""
    own = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
    return own.union(*map(_names_in, _inner_code(code)))


def _instructions(code: CodeType) -> list[object]:
    """What some code does, in a form that is equal wherever its source was compiled."""
    instructions = [x for x in dis.get_instructions(code) if x.opname not in _INCIDENTAL]
    offsets = [x.offset for x in instructions]
    found: list[object] = [code.co_freevars]
    for instruction in instructions:
        argument = instruction.argval
        if isinstance(argument, CodeType):
            argument = _instructions(argument)
        elif instruction.opcode in dis.hasjrel:
            argument = sum(offset < argument for offset in offsets)
        found.append((instruction.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return found


def _with_joiner(code: CodeType, joiner: object, name: str) -> CodeType:
    """Code with the joiner in the place of its constant. A piece gets its function's name."""
    name = name if code.co_name == _PIECE else code.co_name
    constants = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant = _with_joiner(constant, joiner, name)
        constants.append(joiner if type(constant) is str and constant == _JOINER else constant)
    return code.replace(co_consts=tuple(constants), co_name=name)


class _Rewriter(ast.NodeTransformer):
    """Wraps each statement and expression that may branch, and whose paths meet at its end."""

    def __init__(self, has_own_sum: bool) -> None:
        self._has_own_sum = has_own_sum
        self._globals: set[str] = set()
        """The names that the function being rewritten declares to be global."""
        self._handed_back: set[str] = set()
        """The names that its pieces assign to."""

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return node

    def visit_AsyncFunctionDef(self, node: ast.AsyncFunctionDef) -> ast.AST:
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        own = list(_nodes_of_scope(node.body))
        is_movable = _is_movable(node.body)
        returns_early = any(isinstance(x, ast.Return) and x not in node.body for x in own)
        outer = self._globals, self._handed_back
        self._globals = {name for x in own if isinstance(x, ast.Global) for name in x.names}
        self._handed_back = set()
        self.generic_visit(node)

        # An annotation keeps a name local, though only a piece assigns to it now.
        not_local = {name for x in own if isinstance(x, ast.Nonlocal) for name in x.names}
        for name in sorted(self._handed_back - not_local):
            target = ast.Name(name, ast.Store())
            node.body.append(ast.AnnAssign(target, ast.Constant(None), None, simple=1))
        self._globals, self._handed_back = outer

        if returns_early and is_movable:
            names = [x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg)]
            result = _run(_piece(), *(ast.Name(name, ast.Load()) for name in names))
            node.body = [_definition(names, node.body), ast.Return(result)]
        return node

    # Statements

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        names = self._assigned_by([node])
        is_piece = not _exits_of([node])
        self.generic_visit(node)
        return self._as_piece([node], names) if is_piece else node

    def visit_For(self, node: ast.For | ast.While) -> ast.AST | list[ast.stmt]:
        """A round is a piece if it may `continue`, and the whole loop is one if it may `break`."""
        names = self._assigned_by([node])
        names_in_body = self._assigned_by(node.body)
        exits = _exits_of(node.body)
        is_piece = any(isinstance(x, ast.Break) for x in exits) and not _exits_of([node])
        self.generic_visit(node)
        only_continues = exits and all(isinstance(x, ast.Continue) for x in exits)
        if only_continues and names_in_body is not None:
            # In a loop of one round, `continue` goes to the end of the piece.
            once = ast.Tuple([ast.Constant(None)], ast.Load())
            single_round = ast.For(ast.Name(_PIECE, ast.Store()), once, node.body, [])
            node.body = self._as_piece([ast.copy_location(single_round, node)], names_in_body)
        return self._as_piece([node], names) if is_piece else node

    def visit_While(self, node: ast.While) -> ast.AST | list[ast.stmt]:
        return self.visit_For(node)

    def _assigned_by(self, statements: list[ast.stmt]) -> set[str] | None:
        """The variables that some statements assign to, or None if they cannot be a piece."""
        nodes = list(_nodes_of_scope(statements))
        names = {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
        return names if _can_be_piece(statements) and names.isdisjoint(self._globals) else None

    def _as_piece(self, statements: list[ast.stmt], names: set[str] | None) -> list[ast.stmt]:
        """Statements that run others, which assign to `names`, as a piece."""
        if names is None:
            return statements
        self._handed_back |= names
        declarations: list[ast.stmt] = [ast.Nonlocal(sorted(names))] if names else []
        wrapped = [_definition((), [*declarations, *statements]), ast.Expr(_run(_piece()))]
        return [ast.copy_location(x, statements[0]) for x in wrapped]

    # Expressions

    def visit_IfExp(self, node: ast.expr) -> ast.AST:
        is_piece = _can_be_piece([node])
        self.generic_visit(node)
        if not is_piece:
            return node
        return ast.copy_location(_run(ast.Lambda(_parameters(()), node)), node)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return self.visit_IfExp(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self.visit_IfExp(node) if len(node.ops) > 1 else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name in _BRANCHING_BUILTINS:
            return self.visit_IfExp(node)
        terms = node.args[0] if name == "sum" and node.args and not self._has_own_sum else None
        if isinstance(terms, ast.GeneratorExp | ast.ListComp):
            # A term that is left out might as well be zero, and then the paths meet.
            innermost = terms.generators[-1]
            for test in reversed(innermost.ifs):
                terms.elt = ast.copy_location(ast.IfExp(test, terms.elt, ast.Constant(0)), test)
            innermost.ifs = []
        return self.generic_visit(node)


def _nodes_of_scope(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Some nodes and those in them, but for the contents of those that have their own variables."""
    for node in nodes:
        yield node
        if not isinstance(node, _SCOPES + _COMPREHENSIONS):
            yield from _nodes_of_scope(ast.iter_child_nodes(node))


def _exits_of(nodes: Iterable[ast.AST]) -> list[ast.AST]:
    """The `return`, `break` and `continue` statements that lead out of some statements."""
    exits: list[ast.AST] = []
    for node in nodes:
        if isinstance(node, ast.Return | ast.Break | ast.Continue):
            exits.append(node)
        elif isinstance(node, _LOOPS):
            exits += [x for x in _exits_of(node.body) if isinstance(x, ast.Return)]
            exits += _exits_of(node.orelse)
        elif not isinstance(node, _SCOPES):
            exits += _exits_of(ast.iter_child_nodes(node))
    return exits


def _is_movable(nodes: Iterable[ast.AST]) -> bool:
    """Whether some code does the same in a function of its own."""
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        if isinstance(node, ast.Yield | ast.YieldFrom | ast.Await):
            return False
        if isinstance(node, ast.Name) and node.id in _ABOUT_THE_FRAME:
            return False
    return True


def _can_be_piece(nodes: list[ast.stmt] | list[ast.expr]) -> bool:
    """Whether some code does the same in a function that shares its variables."""
    inside = (inner for outer in nodes for inner in ast.walk(outer))
    return _is_movable(nodes) and not any(isinstance(x, _BINDING_OTHERWISE) for x in inside)


def _parameters(names: Iterable[str]) -> ast.arguments:
    return ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])


def _definition(parameters: Iterable[str], body: list[ast.stmt]) -> ast.stmt:
    """The definition of a piece."""
    # The fields of a definition differ between versions of Python, so they come from a parse.
    (template,) = ast.parse("def piece(): pass").body
    fields = dict(ast.iter_fields(template))
    fields.update(name=_PIECE, args=_parameters(parameters), body=body)
    return ast.FunctionDef(**fields)


def _piece() -> ast.expr:
    return ast.Name(_PIECE, ast.Load())


def _run(*arguments: ast.expr) -> ast.expr:
    """The call that has the joiner run a piece."""
    return ast.Call(ast.Attribute(ast.Constant(_JOINER), "run", ast.Load()), list(arguments), [])
