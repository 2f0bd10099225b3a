"""Make the interpreters of Triton 3.5 and 3.6 work under numpy 2.4 and later."""

from triton.runtime import interpreter


def mend_index():
    """They hold a scalar as a 1-d array, and `range` calls `int` on that, which numpy now refuses."""
    patch = interpreter._patch_lang_tensor

    def mended(tensor, *scope):
        patch(tensor, *scope)
        assign = scope[0].set_attr if scope else setattr
        assign(tensor, "__index__", lambda self: int(self.handle.data.item()))

    interpreter._patch_lang_tensor = mended
