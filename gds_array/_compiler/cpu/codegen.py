"""Turns an emitter into an object file with one function.

Its one argument points to words of 64 bits: `first`, `stop`, the address and the capacity of the scratch
memory, and then the emitter's own arguments. It returns 0, or else the bytes of scratch memory that it needs,
if those are more than the capacity.
"""

import itertools
from typing import Any

from gds_array._compiler.cpu.llvm import LLVM
from gds_array._compiler.language import (
    DOUBLE,
    INDEX,
    Bits,
    Code,
    Emitter,
    Memory,
    Real,
    Scratch,
    Value,
    parameters,
)


def _module(
    emitter: Emitter[...], symbol: str, itemsize: int, register_bytes: int, fixed: dict[str, Any]
) -> Any:
    from llvmlite import ir

    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.IntType(64), [ir.IntType(64)]), symbol)
    function.attributes.add("nounwind")
    builder = ir.IRBuilder(function.append_basic_block())
    code = Code(LLVM(ir, builder), itemsize, register_bytes // itemsize)
    words, offsets = Value(code, function.args[0], INDEX), itertools.count(0, 8)

    def argument(kind: Any) -> Any:
        if kind not in (Memory, Value, Bits, Real):  # It is a named tuple of those.
            return kind(*map(argument, kind.__annotations__.values()))
        word = code.load(words + next(offsets), INDEX, 0)
        if kind is Real:
            return word.view(DOUBLE).to(code.real)
        return code.memory(word) if kind is Memory else word

    first, stop, scratch, capacity = map(argument, (Value, Value, Memory, Value))
    passed = {name: argument(kind) for name, kind in parameters(emitter).passed.items()}
    emitter(code, first, stop, Scratch(scratch, capacity), **passed, **fixed)
    code.writer.finish(code.index(0))
    return module


def object_file(
    emitter: Emitter[...],
    symbol: str,
    itemsize: int,
    register_bytes: int,
    fixed: dict[str, Any],
    machine: Any,
) -> bytes:
    """Return the machine code, in which the function is named `symbol`."""
    from llvmlite import binding

    source = _module(emitter, symbol, itemsize, register_bytes, fixed)
    source.triple, source.data_layout = binding.get_process_triple(), str(machine.target_data)
    # A context of its own shares nothing with a Numba in the same process.
    with binding.create_context() as context, binding.parse_assembly(str(source), context) as module:
        module.verify()
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.slp_vectorization = True, False
        # Keep both the function pipeline and the module pipeline. They reorder terms, which decides which
        # products become fused multiply-adds, so dropping one could change the last bit of results.
        passes = binding.create_pass_builder(machine, options)
        with passes.getFunctionPassManager() as manager:
            manager.run(module.get_function(symbol), passes)
        passes = binding.create_pass_builder(machine, options)
        with passes.getModulePassManager() as manager:
            manager.run(module, passes)
        return bytes(machine.emit_object(module))
