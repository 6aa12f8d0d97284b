"""What a program costs to compile and to run on a GPU, as counts that no noise can move."""

import re

import jax


def distinct_kernels(function, *arguments):
    """XLA compiles each fusion by itself, unless it repeats another but for its names."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    text = re.sub(r", metadata=\{[^}]*\}", "", text)
    bodies = dict(re.findall(r"^(%\S+) (\(.*?^\})", text, re.MULTILINE | re.DOTALL))

    def nameless(body):
        names = {}
        pattern = r"%[\w.\-]+|\b[A-Za-z_][\w\-]*\.[\w.]+"
        return re.sub(pattern, lambda m: str(names.setdefault(m[0].lstrip("%"), len(names))), body)

    return len({nameless(bodies[name]) for name in re.findall(r"calls=(%[\w.\-]+)", text)})


def is_resolved(operation):
    """Whether it is a branch that XLA removes. JAX 0.10 leaves two for each choice by platform."""
    if operation.name != "stablehlo.case":
        return False
    names = {each.operation.name for arm in operation.regions for each in arm.blocks[0]}
    return len(operation.regions) == 1 or names == {"stablehlo.constant", "stablehlo.return"}


def predicates(function, *arguments):
    """The loops and branches that a GPU's host tests in each pass of the loop of evaluations.

    That is the innermost loop around the objective, which must hold the program's only sine. A
    loop within it counts once, as it does when it makes no pass.
    """
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {each.sym_name.value: each for each in module.body.operations}

    def inside(region):
        for operation in (each for block in region.blocks for each in block.operations):
            if operation.operation.name == "func.call":
                yield from inside(functions[operation.callee.value].regions[0])
            else:
                yield operation.operation

    def count(region):
        loops = sum(each.name == "stablehlo.while" for each in inside(region))
        cases = [each for each in inside(region) if each.name == "stablehlo.case"]
        return loops + sum((not is_resolved(c)) + max(map(count, c.regions)) for c in cases)

    def around_the_sine(region, loop):
        operations = list(inside(region))
        if any(each.name == "stablehlo.sine" for each in operations):
            yield loop
            return
        for each in operations:
            for inner in each.regions:
                yield from around_the_sine(inner, inner if each.name == "stablehlo.while" else loop)

    loops = around_the_sine(functions["main"].regions[0], None)
    return 1 + max(map(count, filter(None, loops)))
