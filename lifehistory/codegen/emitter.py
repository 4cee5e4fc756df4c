"""Writes expressions as LLVM instructions on vectors of a given width. Width 1 is the scalar case."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lifehistory import expr as ex
from lifehistory import tables
from lifehistory.expr import Expr

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits


class Function:
    """The text of one function as it is written."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.variables: list[str] = []
        self.declarations: set[str] = set()

    def emit(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def variable(self, kind: str, value: str) -> str:
        """A mutable local; LLVM turns it into registers."""
        name = f"%m{len(self.variables)}"
        self.variables.append(f"{name} = alloca {kind}")
        self.lines.append(f"store {kind} {value}, ptr {name}")
        return name

    def element(self, pointer: str, index: str | int) -> str:
        return self.emit(f"getelementptr double, ptr {pointer}, i64 {index}")

    def read(self, pointer: str, index: str | int) -> str:
        return self.emit(f"load double, ptr {self.element(pointer, index)}")

    def read_whole(self, pointer: str, index: str | int) -> str:
        return self.emit(f"fptosi double {self.read(pointer, index)} to i64")

    @contextmanager
    def repeat(self, condition: Callable[[], str]) -> Iterator[None]:
        label = f"loop{len(self.lines)}"
        self.lines += [f"br label %{label}", f"{label}:"]
        self.lines += [f"br i1 {condition()}, label %{label}.body, label %{label}.end", f"{label}.body:"]
        yield
        self.lines += [f"br label %{label}", f"{label}.end:"]

    @contextmanager
    def count(self, start: str, stop: str, step: int) -> Iterator[str]:
        counter = self.variable("i64", start)
        with self.repeat(lambda: self.emit(f"icmp slt i64 {self.emit(f'load i64, ptr {counter}')}, {stop}")):
            index = self.emit(f"load i64, ptr {counter}")
            yield index
            self.lines.append(f"store i64 {self.emit(f'add i64 {index}, {step}')}, ptr {counter}")

    def choose(self, condition: str, kind: str, yes: Callable[[], str], no: Callable[[], str]) -> str:
        result = self.variable(kind, "zeroinitializer")
        label = f"if{len(self.lines)}"
        self.lines.append(f"br i1 {condition}, label %{label}.yes, label %{label}.no")
        for name, branch in (("yes", yes), ("no", no)):
            self.lines.append(f"{label}.{name}:")
            value = branch()
            self.lines += [f"store {kind} {value}, ptr {result}", f"br label %{label}.end"]
        self.lines.append(f"{label}.end:")
        return self.emit(f"load {kind}, ptr {result}")


class Lanes:
    """Arithmetic on `width` individuals at once. `known` maps the nodes computed so far to their registers."""

    def __init__(self, function: Function, width: int) -> None:
        self.function, self.width, self.emit = function, width, function.emit
        self.real, self.whole, self.flag = (f"<{width} x {kind}>" for kind in ("double", "i64", "i1"))
        self.known: dict[Expr, str] = {}

    def value(self, expr: Expr) -> str:
        for node in ex.walk(expr, stop=self.known.__contains__):
            if node not in self.known:
                if node.op in ex.OPAQUE:
                    raise KeyError(f"{node!r} is in neither the slots nor the rows of this kernel")
                self.known[node] = self._operation(node, [self.known[arg] for arg in node.args])
        return self.known[expr]

    def constant(self, value: float) -> str:
        return f"splat (double 0x{struct.pack('>d', value).hex().upper()})"

    def spread(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{self.width} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer")

    def lane(self, vector: str, index: int = 0) -> str:
        return self.emit(f"extractelement {self.real} {vector}, i32 {index}")

    def do(self, instruction: str, a: str, b: str) -> str:
        return self.emit(f"{instruction} {self.real if instruction[0] == 'f' else self.whole} {a}, {b}")

    def select(self, flag: str, a: str, b: str, kind: str | None = None) -> str:
        kind = kind or self.real
        return self.emit(f"select {self.flag} {flag}, {kind} {a}, {kind} {b}")

    def accumulate(self, variable: str, value: str) -> None:
        total = self.do("fadd", self.emit(f"load {self.real}, ptr {variable}"), value)
        self.function.lines.append(f"store {self.real} {total}, ptr {variable}")

    def _intrinsic(self, name: str, *args: str) -> str:
        callee = f"{self.real} @llvm.{name}.v{self.width}f64"
        self.function.declarations.add(f"declare {callee}({', '.join([self.real] * len(args))})")
        return self.emit(f"call {callee}({', '.join(f'{self.real} {arg}' for arg in args)})")

    def _operation(self, node: Expr, args: list[str]) -> str:
        op = node.op
        if op == "const":
            return self.constant(node.value)
        if op in _ARITHMETIC:
            return self.do(_ARITHMETIC[op], *args)
        if op in _PREDICATES:
            return self.select(self.do(f"fcmp {_PREDICATES[op]}", *args), self.constant(1), self.constant(0))
        if op == "neg":
            return self.emit(f"fneg {self.real} {args[0]}")
        if op == "where":
            return self.select(self.do("fcmp une", args[0], self.constant(0)), args[1], args[2])
        if op in ("min", "max"):
            # A NaN on either side must come through, so that a bad rate is caught.
            chosen = self.select(self.do("fcmp olt" if op == "min" else "fcmp ogt", *args), *args)
            return self.select(self.do("fcmp uno", args[0], args[0]), args[0], chosen)
        if op == "pow":
            return self._power(args[0], args[1], node.args[1])
        if op == "exp":
            return self._exp(args[0])
        if op == "table":
            return self._search(self.emit(f"inttoptr i64 {node.value.packed.ctypes.data} to ptr"), args[0])
        if op == "lookup":
            table = self._pointer(args[0])
            even = self.emit(f"fcmp oeq double {self.function.read(table, tables.BINS)}, 0.0")
            return self.function.choose(
                even, self.real, lambda: self._even(table, args[1]), lambda: self._search(table, args[1])
            )
        if op == "pairs":
            return self._pairs(node, self._pointer(args[0]), args[1:])
        return self._intrinsic("fabs" if op == "abs" else op, *args)

    def _power(self, base: str, exponent: str, node: Expr) -> str:
        if node.op != "const" or abs(node.value) > 32 or (2 * node.value) % 1:
            return self._intrinsic("pow", base, exponent)
        result = self._intrinsic("sqrt", base) if node.value % 1 else self.constant(1)
        for bit in reversed(f"{int(abs(node.value)):b}"):
            if bit == "1":
                result = self.do("fmul", result, base)
            base = self.do("fmul", base, base)
        return self.do("fdiv", self.constant(1), result) if node.value < 0 else result

    def _exp(self, x: str) -> str:
        """Within two units in the last place. The C library's exp would be called lane by lane, six times slower."""
        low, high = self.constant(-746), self.constant(710)
        x = self.select(self.do("fcmp olt", x, low), low, self.select(self.do("fcmp ogt", x, high), high, x))
        shifted = self._intrinsic("fmuladd", x, self.constant(1 / math.log(2)), self.constant(_ROUNDER))
        doublings = self.do("fsub", shifted, self.constant(_ROUNDER))
        for part in (_LN2_HIGH, _LN2_LOW):
            x = self._intrinsic("fmuladd", doublings, self.constant(-part), x)
        # Estrin's scheme for the higher terms: Horner's would keep the processor waiting on each in turn.
        terms, power = [self.constant(1 / math.factorial(k)) for k in range(2, 14)], x
        while len(terms) > 1:
            pairs = [terms[k : k + 2] for k in range(0, len(terms), 2)]
            terms = [self._intrinsic("fmuladd", two[1], power, two[0]) if len(two) == 2 else two[0] for two in pairs]
            power = self.do("fmul", power, power)
        result = self.do("fadd", self._intrinsic("fmuladd", terms[0], self.do("fmul", x, x), x), self.constant(1))
        rounder = struct.unpack("q", struct.pack("d", _ROUNDER))[0]
        whole = self.do("sub", self.emit(f"bitcast {self.real} {shifted} to {self.whole}"), f"splat (i64 {rounder})")
        # In two halves, so that underflow and overflow come out right.
        half = self.do("ashr", whole, "splat (i64 1)")
        for part_of_power in (half, self.do("sub", whole, half)):
            bits = self.do("shl", self.do("add", part_of_power, "splat (i64 1023)"), "splat (i64 52)")
            result = self.do("fmul", result, self.emit(f"bitcast {self.whole} {bits} to {self.real}"))
        return result

    def _pointer(self, address: str) -> str:
        # Rounded, because an engine that averages two vectors of scalars may disturb the last bit.
        whole = self.emit(f"fptosi double {self.emit(f'fadd double {self.lane(address)}, 0.5')} to i64")
        return self.emit(f"inttoptr i64 {whole} to ptr")

    def _gather(self, pointer: str, indices: str) -> str:
        result = "poison"
        for lane in range(self.width):
            value = self.function.read(pointer, self.emit(f"extractelement {self.whole} {indices}, i32 {lane}"))
            result = self.emit(f"insertelement {self.real} {result}, double {value}, i32 {lane}")
        return result

    def _any(self, flags: str) -> str:
        return self.emit(f"icmp ne i{self.width} {self.emit(f'bitcast {self.flag} {flags} to i{self.width}')}, 0")

    def _header(self, table: str, entry: int) -> str:
        return self.spread(self.function.read(table, entry))

    def _place(self, table: str, x: str) -> str:
        return self.do(
            "fmul", self.do("fsub", x, self._header(table, tables.START)), self._header(table, tables.DENSITY)
        )

    def _clamp(self, x: str, high: str) -> str:
        """Into [0, high], NaN included, since the result indexes memory."""
        x = self.select(self.do("fcmp ogt", x, self.constant(0)), x, self.constant(0))
        return self.select(self.do("fcmp olt", x, high), x, high)

    def _truncate(self, x: str) -> str:
        return self.emit(f"fptosi {self.real} {x} to {self.whole}")

    def _sections(self, table: str) -> tuple[str, str, str]:
        capacity = self.function.read_whole(table, tables.CAPACITY)
        xs = self.function.element(table, tables.HEADER)
        ys = self.function.element(xs, capacity)
        return xs, ys, self.function.element(ys, capacity)

    def _blend(self, first: str, second: str, share: str, x: str) -> str:
        value = self.do("fadd", first, self.do("fmul", share, self.do("fsub", second, first)))
        return self.select(self.do("fcmp uno", x, x), x, value)

    def _even(self, table: str, x: str) -> str:
        """Reads one entry past the last knot, with weight zero."""
        last, ys = self.do("fsub", self._header(table, tables.COUNT), self.constant(1)), self._sections(table)[1]
        place = self._clamp(self._place(table, x), last)

        def between_knots() -> str:
            below, share = self._truncate(place), self.do("fsub", place, self._intrinsic("floor", place))
            return self._blend(self._gather(ys, below), self._gather(self.function.element(ys, 1), below), share, x)

        def at_the_end() -> str:
            return self.spread(self.function.read(ys, self.emit(f"fptosi double {self.lane(last)} to i64")))

        # A window often reaches beyond everyone.
        inside = self._any(self.emit(f"or {self.flag} {self.do('fcmp olt', place, last)}, {self.do('fcmp uno', x, x)}"))
        return self.function.choose(inside, self.real, between_knots, at_the_end)

    def _search(self, table: str, x: str) -> str:
        xs, ys, guide = self._sections(table)
        one, zero, whole, function = "splat (i64 1)", "zeroinitializer", self.whole, self.function
        last_bin = self.do("fsub", self._header(table, tables.BINS), self.constant(1))
        cell = self._truncate(self._clamp(self._place(table, x), last_bin))
        ends = [
            function.variable(whole, self._truncate(self._gather(guide, at)))
            for at in (cell, self.do("add", cell, one))
        ]

        def bracket() -> tuple[str, str]:
            return self.emit(f"load {whole}, ptr {ends[0]}"), self.emit(f"load {whole}, ptr {ends[1]}")

        with function.repeat(lambda: self._any(self.do("icmp slt", *bracket()))):
            low, high = bracket()
            middle = self.do("ashr", self.do("add", low, high), one)
            passed = self.do("fcmp ole", self._gather(xs, middle), x)
            passed = self.emit(f"and {self.flag} {passed}, {self.do('icmp slt', low, high)}")
            moved = (
                self.select(passed, self.do("add", middle, one), low, whole),
                self.select(passed, high, middle, whole),
            )
            function.lines += [f"store {whole} {new}, ptr {end}" for new, end in zip(moved, ends, strict=True)]
        passed_knots = bracket()[0]
        count = self.spread(function.read_whole(table, tables.COUNT), "i64")
        before = self.do("sub", passed_knots, one)
        below = self.select(self.do("icmp sgt", passed_knots, zero), before, zero, whole)
        above = self.select(self.do("icmp slt", passed_knots, count), passed_knots, before, whole)
        start = self._gather(xs, below)
        share = self.do("fdiv", self.do("fsub", x, start), self.do("fsub", self._gather(xs, above), start))
        share = self.select(self.do("icmp eq", below, above), zero, share)
        return self._blend(self._gather(ys, below), self._gather(ys, above), share, x)

    def _pairs(self, node: Expr, table: str, args: list[str]) -> str:
        """A sum over partners, who are listed where a table has its guide: their number, then a row for each."""
        weight, coordinates, tabulated = node.value
        function = self.function

        def summed() -> str:
            partners = self._sections(table)[2]
            length = self.emit(f"mul i64 {function.read_whole(partners, 0)}, {coordinates + 1}")
            total = function.variable(self.real, "zeroinitializer")
            with function.count("0", length, coordinates + 1) as offset:
                row, inner = function.element(partners, offset), Lanes(function, self.width)
                inner.known = {ex.symbol("near", index): arg for index, arg in enumerate(args)}
                inner.known |= {ex.symbol("far", k): self.spread(function.read(row, k + 2)) for k in range(coordinates)}
                self.accumulate(total, self.do("fmul", self.spread(function.read(row, 1)), inner.value(weight)))
            return self.emit(f"load {self.real}, ptr {total}")

        if tabulated is None:
            return summed()
        place = self._place(table, args[tabulated])
        last = self.do("fsub", self._header(table, tables.COUNT), self.constant(1))
        outside = self.emit(
            f"or {self.flag} {self.do('fcmp ult', place, self.constant(0))}, {self.do('fcmp ugt', place, last)}"
        )
        return function.choose(self._any(outside), self.real, summed, lambda: self._even(table, args[tabulated]))
