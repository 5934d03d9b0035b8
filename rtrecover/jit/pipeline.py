"""Numba's compiler, without the steps that these kernels do not need.

Numba would optimise each routine and make machine code of it, and again at every level of callers.
Here a kernel and all its routines are optimised together, once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir as llvm
from numba.core import config, ir
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.untyped_passes import IRProcessing

from .loops import count
from .views import with_views

# Kernels have no closures and no array expressions, and each of their variables has one type.
_NEEDLESS = {
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "NopythonRewrites",
    "PreLowerStripPhis",
    "ReconstructSSA",
}


class RoutineCompiler(Compiler):
    """Stops at LLVM's intermediate code, which a calling kernel links in."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        library = self.state.library = self.state.targetctx.codegen().create_library("rtrecover")
        library.add_ir_module = partial(_add_with_hints, library.add_ir_module)
        library._optimize_functions = lambda module: None
        library._optimize_final_module = partial(self.finish, library)

    def define_pipelines(self) -> list:
        """Numba's passes, but for the needless ones, and `_CountPlainly`."""
        [pipeline] = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _NEEDLESS]
        pipeline.add_pass_after(_CountPlainly, IRProcessing)
        pipeline.finalize()
        return [pipeline]

    @staticmethod
    def finish(library: Any) -> None:
        """Set the code aside for callers, and leave nothing to make machine code of."""
        library._shared_module = library._final_module.clone()
        for module, linkage in (
            (library._shared_module, "linkonce_odr"),
            (library._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class KernelCompiler(RoutineCompiler):
    """Compiles a function that Python calls with NumPy's arrays."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.state.library.enable_object_caching()

    def define_pipelines(self) -> list:
        """A routine's passes, and `_TakeViews`."""
        [pipeline] = super().define_pipelines()
        pipeline.add_pass_after(_TakeViews, IRProcessing)
        pipeline.finalize()
        return [pipeline]

    @staticmethod
    def finish(library: Any) -> None:
        """Optimise the kernel with its routines, which nothing else can call."""
        module = library._final_module
        for function in module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        passes = library.codegen._module_pass_manager(opt=min(int(config.OPT), 2))
        manager, *builder = passes if isinstance(passes, tuple) else [passes]  # older Numba has one
        manager.run(module, *builder)


class _Pass(FunctionPass):
    def __init__(self) -> None:  # Numba declares it abstract
        super().__init__()


@register_pass(mutates_CFG=False, analysis_only=False)
class _CountPlainly(_Pass):
    """Puts `count` in place of `range`."""

    _name = "rtrecover_loops"

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(statement.value, ir.Global) and statement.value.value is range:
                    statement.value.name, statement.value.value = "count", count
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _TakeViews(_Pass):
    """Puts ``argument = with_views(argument)`` at the start of a kernel."""

    _name = "rtrecover_views"

    def run_pass(self, state: Any) -> bool:
        entry = state.func_ir.blocks[min(state.func_ir.blocks)]
        scope, loc = entry.scope, entry.loc
        convert = scope.make_temp(loc)
        body = [ir.Assign(ir.Global("with_views", with_views, loc), convert, loc)]
        for statement in entry.body:
            if isinstance(getattr(statement, "value", None), ir.Arg):
                given = scope.make_temp(loc)
                body.append(ir.Assign(statement.value, given, loc))
                statement.value = ir.Expr.call(convert, [given], (), loc)
            body.append(statement)
        entry.body = body
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


def _add_with_hints(add: Callable, module: llvm.Module) -> None:
    """Keep LLVM from making more code than was written.

    It inlines only what is `inlined`, and unrolls only loops of known length: the others are short.
    The wrapper that takes a kernel's arguments from Python is not worth optimising.
    """
    hints = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.isvectorized", llvm.IntType(32)(1)]]
    loop = module.add_metadata(hints)
    loop.operands = (loop, *loop.operands)  # LLVM knows a loop's hints by this first operand
    for function in module.functions:
        if function.blocks and "alwaysinline" not in function.attributes:
            function.attributes.add("noinline")
            if module.name == "wrapper":
                function.attributes.add("optnone")
        for block in function.blocks:
            if isinstance(block.terminator, llvm.Branch | llvm.ConditionalBranch):
                block.terminator.set_metadata("llvm.loop", loop)
    add(module)
