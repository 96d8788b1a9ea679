import pytest

from tests.chaos.idle import idle_stream
from tests.live import eventually

pytestmark = pytest.mark.integration


def test_a_stream_outlasts_several_keepalive_periods_with_nothing_to_say():
    # gRPC pings no oftener than once a second, so more hurry would spoil the periods' proportions.
    with idle_stream(hurry=20) as stream:
        # A ping and its answer are two pieces, and a server hangs up at the third that it dislikes.
        enough = stream.link.carried + 2 * 9
        eventually(lambda: stream.link.carried >= enough or not stream.unbroken(), every=0.1)
        assert stream.unbroken()
