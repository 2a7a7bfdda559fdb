"""Translates PTX to C, one statement for each instruction. It stops at any that it does not know.

Every register is a uint64_t. `instructions.h` has the helpers that the statements call.
"""

import re

SPECIAL = {"%tid.x": "ptx_thread()", "%ctaid.x": "ptx_block()", "%nctaid.x": "ptx_blocks()"}
INTEGER = r"[sub](?:8|16|32|64)"
ANY = rf"{INTEGER}|f32|pred"
OPERATORS = {
    "add": "+",
    "sub": "-",
    "mul": "*",
    "div": "/",
    "rem": "%",
    "and": "&",
    "or": "|",
    "xor": "^",
}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# These are also true if either side is NaN.
UNORDERED = {"neu": "==", "ltu": ">=", "leu": ">", "gtu": "<=", "geu": "<"}
INSTRUCTIONS = []


class UnknownInstruction(ValueError):
    pass


def c_type(kind):
    if kind in ("f32", "pred"):
        return {"f32": "float", "pred": "_Bool"}[kind]
    return f"{'int' if kind[0] == 's' else 'uint'}{kind[1:]}_t"


def unsigned(kind):
    """Signed overflow is undefined in C, and wraps in PTX."""
    return f"u{kind[1:]}" if kind[0] == "s" else kind


def bits(operand):
    if operand in SPECIAL:
        return SPECIAL[operand]
    if re.fullmatch(r"%[a-z]+\d*", operand):
        return operand[1:]
    if re.fullmatch(r"0[fF][0-9A-F]{8}", operand):
        return f"0x{operand[2:]}u"
    if re.fullmatch(r"\w*(shared_memoryE|_param_0)", operand):
        return "0"  # each stands at the start of its space
    if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
        return f"{int(operand.rstrip('U'), 0) % 2**64}ull"
    raise UnknownInstruction(f"unknown operand {operand}")


def get(operand, kind):
    return f"as_float({bits(operand)})" if kind == "f32" else f"(({c_type(kind)}){bits(operand)})"


def put(register, kind, value):
    converted = f"from_float({value})" if kind == "f32" else f"({c_type(kind)})({value})"
    return f"{bits(register)} = {converted};"


def vector(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


def pointer(space, address, kind, count=1):
    base, _, offset = address.strip("[]").partition("+")
    size, item = count * int(kind[1:]) // 8, c_type("u32" if kind == "f32" else kind)
    return f"{item}* at = ptx_{space or 'generic'}({bits(base)} + ({offset or 0}), {size});"


def instruction(pattern):
    """The function gets the pattern's groups, and then the operands."""

    def register(translate):
        INSTRUCTIONS.append((re.compile(pattern), translate))
        return translate

    return register


@instruction(rf"ld(?:\.volatile)?(?:\.(param|global|shared))?(?:\.nc)?(?:\.v[24])?\.({ANY})")
def load(space, kind, targets, address):
    moves = [f"{bits(target)} = at[{n}];" for n, target in enumerate(vector(targets))]
    return " ".join([pointer(space, address, kind, len(moves)), *moves])


@instruction(rf"st(?:\.(global|shared))?(?:\.v[24])?\.({ANY})")
def store(space, kind, address, sources):
    moves = [f"at[{n}] = {bits(source)};" for n, source in enumerate(vector(sources))]
    return " ".join([pointer(space, address, kind, len(moves)), *moves])


@instruction(r"atom\.(global|shared)\.add\.(u32)")
def atomic_add(space, kind, target, address, amount):
    return (
        f"{pointer(space, address, kind)} uint32_t old = *at; *at += {bits(amount)}; "
        f"{bits(target)} = old;"
    )


@instruction(rf"mov\.({ANY})")
def move(kind, target, source):
    targets, sources = vector(target), vector(source)
    if len(targets) == len(sources) == 1:
        return put(target, kind := "u32" if kind == "f32" else kind, get(source, kind))
    width = int(kind[1:]) // max(len(targets), len(sources))
    if len(sources) > 1:
        parts = (f"(uint64_t){get(s, f'u{width}')} << {width * n}" for n, s in enumerate(sources))
        return put(target, kind, " | ".join(parts))
    return " ".join(
        put(t, f"u{width}", f"{bits(source)} >> {width * n}") for n, t in enumerate(targets)
    )


@instruction(r"cvta\.(to\.global|shared)\.u64")
def convert_address(space, target, source):
    return put(target, "u64", bits(source) + " + PTX_SHARED_WINDOW" * (space == "shared"))


@instruction(rf"cvt\.({INTEGER}|rn\.f32)\.({INTEGER})")
def convert(to, kind, target, source):
    to = to.removeprefix("rn.")
    return put(target, to, f"({c_type(to)}){get(source, kind)}")


# Only floating-point arithmetic that rounds to nearest is known: none fused, none approximate.
@instruction(r"(add|sub|mul|div)\.rn\.(f32)")
@instruction(rf"(add|sub|and|or|xor|div|rem|mul(?=\.lo))(?:\.lo)?\.({INTEGER}|pred)")
def binary(name, kind, target, x, y):
    kind = kind if name in ("div", "rem") else unsigned(kind)
    return put(target, kind, f"{get(x, kind)} {OPERATORS[name]} {get(y, kind)}")


@instruction(r"(mul|mad)\.wide\.([su])(16|32)")
def widening(name, sign, width, target, x, y, addend="0"):
    narrow, wide = sign + width, f"{sign}{2 * int(width)}"
    return put(
        target, wide, f"({c_type(wide)}){get(x, narrow)} * {get(y, narrow)} + {bits(addend)}"
    )


@instruction(rf"mad\.lo\.({INTEGER})")
def multiply_add(kind, target, x, y, addend):
    return put(target, kind, f"{bits(x)} * {bits(y)} + {bits(addend)}")


@instruction(rf"(min|max)\.({INTEGER})")
def extreme(name, kind, target, x, y):
    x, y = get(x, kind), get(y, kind)
    return put(target, kind, f"{x} {'<' if name == 'min' else '>'} {y} ? {x} : {y}")


@instruction(rf"(neg|not|popc)\.({ANY})")
@instruction(r"(rcp|sqrt)\.rn\.(f32)")
def unary(name, kind, target, x):
    signs = {"neg": "-", "not": "!" if kind == "pred" else "~", "rcp": "1.0f / "}
    function = signs.get(name) or {"popc": "__builtin_popcountll", "sqrt": "__builtin_sqrtf"}[name]
    return put(target, kind, f"{function}({get(x, unsigned(kind))})")


@instruction(rf"sh([lr])\.({INTEGER})")
def shift(side, kind, target, x, distance):
    function = (
        "shift_left" if side == "l" else f"shift_right_{'signed' if kind[0] == 's' else 'unsigned'}"
    )
    return put(target, kind, f"{function}({get(x, kind)}, {bits(distance)})")


@instruction(r"(prmt|bfi)\.b32")
@instruction(r"(bfe)\.u32")
@instruction(r"(clz)\.b32")
def rearrange(name, target, *operands):
    return put(target, "u32", f"{name}({', '.join(map(bits, operands))})")


@instruction(rf"setp\.({'|'.join(COMPARISONS | UNORDERED)})\.({ANY})")
def compare(relation, kind, target, x, y):
    x, y = get(x, kind), get(y, kind)
    if relation in UNORDERED:
        return put(target, "pred", f"!({x} {UNORDERED[relation]} {y})")
    ordered = f" && {x} == {x} && {y} == {y}" * (relation == "ne" and kind == "f32")
    return put(target, "pred", f"{x} {COMPARISONS[relation]} {y}{ordered}")


@instruction(rf"selp\.({ANY})")
def select(kind, target, x, y, condition):
    return put(
        target, "u32" if kind == "f32" else kind, f"{bits(condition)} ? {bits(x)} : {bits(y)}"
    )


@instruction(r"bra(?:\.uni)?")
def branch(label):
    return f"goto {label[1:]};"


@instruction(r"(ret|bar\.sync|barrier\.sync|nanosleep\.u32|membar\.gl)")
def control(name, *ignored):
    actions = {
        "ret": "return;",
        "bar.sync": "ptx_barrier(__LINE__);",
        "barrier.sync": "ptx_barrier(0);",  # not aligned, so warps may come from different places
        "nanosleep.u32": "ptx_sleep();",
    }
    return actions.get(name, ";")  # host threads see all writes at once


@instruction(r"vote\.sync\.ballot\.b32")
def ballot(target, vote, mask):
    return put(target, "u32", f"ballot(ptx_exchange({bits(mask)}, {bits(vote)}))")


@instruction(r"shfl\.sync\.(bfly|idx)\.b32")
def shuffle(mode, targets, value, lane, clamp, mask):
    if bits(clamp) != "31ull" and not clamp.startswith("%"):
        raise UnknownInstruction(f"a shuffle within part of a warp, {clamp}")
    lane = f"(ptx_thread() ^ {bits(lane)})" if mode == "bfly" else bits(lane)
    return put(
        targets.split("|")[0], "u32", f"ptx_exchange({bits(mask)}, {bits(value)})[{lane} % 32]"
    )


def statement(line):
    negated, guard, name, rest = re.fullmatch(
        r"(?:@(!?)(%\w+)\s+)?(\S+)\s*(.*)", line, re.S
    ).groups()
    operands = [operand.strip() for operand in re.findall(r"\{[^}]*\}|[^,\s][^,]*", rest)]
    for pattern, translate in INSTRUCTIONS:
        if found := pattern.fullmatch(name):
            condition = f"if ({negated}{bits(guard)}) " if guard else ""
            return f"{condition}{{ {translate(*found.groups(), *operands)} }}"
    raise UnknownInstruction(f"unknown instruction {line}")


def kernel(name, body):
    body = re.sub(r"//.*", "", body)
    registers = sorted(set(re.findall(r"%([a-z]+\d*)\b(?![.<])", body)))
    lines = [f"void {name}(void) {{", *(f"uint64_t {register};" for register in registers)]
    for piece in re.sub(r"(\$L\w+):", r"\1:;", body).split(";"):
        piece = piece.strip().lstrip("{} \t\n")  # braces only scope a temporary register
        if piece.endswith(":"):
            lines.append(f"{piece[1:]};")
        elif piece and not piece.startswith((".reg", ".pragma")):
            lines.append(statement(piece))
    return "\n".join([*lines, "}"])


def kernels(ptx):
    """Each kernel's body by name."""
    return dict(
        re.findall(r"\.entry (\w+)\(.*?\n\{(.*?)\n\}\n(?=\s*(?://|\.visible|\Z))", ptx, re.S)
    )


def to_c(bodies):
    return "\n".join(['#include "instructions.h"', *(kernel(*item) for item in bodies.items())])
