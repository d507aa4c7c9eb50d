"""The limits on each body, on all the large bodies that are in memory at once, and on the backlogs of slow streams."""

from juicerx.api.errors import Busy
from juicerx.errors import TooLarge

# Bodies up to this size are bounded by the number of open requests alone, so an upload never crowds blocks out.
SMALL_BODY_BYTES = 1 << 16
_LARGEST_BODIES_AT_ONCE = 2  # so that one body of the largest size does not shut out every other upload
_BYTES_PER_VALUE = 10  # a decoded value takes some 40 bytes, so a body grows to about four times the limit at most
_BACKLOG_BYTES = 64 << 20  # 10,000 blocks of the paper's size, which is the most that our clients keep in flight


class BodyLimits:
    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.most_values = most_bytes // _BYTES_PER_VALUE
        self.spare_backlog_bytes = _BACKLOG_BYTES  # inboxes borrow from it, and give back
        self._held_bytes = 0

    def check(self, size: int) -> None:
        if size > self.most_bytes:
            expected = f"at most {self.most_bytes} (JUICERX_MAX_BODY_BYTES)"
            raise TooLarge("body", f"got {size} bytes or more; expected {expected}")

    def check_soft_bits(self, blocks: int, per_block: int) -> None:
        """A batch's answer is held whole, and its `llrs` may be many times its request. One block is always taken."""
        if blocks > (most := max(self.most_values // max(per_block, 1), 1)):
            expected = f"at most {most} blocks in such a batch (JUICERX_MAX_BODY_BYTES), or a stream"
            raise TooLarge("llrs", f"got true for {blocks} blocks of about {per_block} soft bits; expected {expected}")

    def hold(self, size: int) -> None:
        """Count more bytes of a large body as in memory. They must be released, even if this refuses them."""
        self._held_bytes += size
        if self._held_bytes > _LARGEST_BODIES_AT_ONCE * self.most_bytes:
            raise Busy("body", "got more large bodies at once than there is room for; expected fewer, so try again")

    def release(self, size: int) -> None:
        self._held_bytes -= size
