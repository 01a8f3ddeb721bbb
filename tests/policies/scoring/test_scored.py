import torch

from mixedac_pl.logs import open_log
from mixedac_pl.policies import attach_target
from mixedac_pl.policies.scoring import scored
from mixedac_pl.policies.scoring.scored import StreamedEpisodes, score_log
from mixedac_pl.ranks import Ranks

LABELS = tuple(map(str, range(40)))


def test_a_constant_target_takes_the_memory_of_one_row(make_log):
    episodes, policy = attach_target(make_log(LABELS), "uniform")
    for table in (episodes.target_probs, episodes.last_target_probs, policy(episodes.state).probs):
        assert table.untyped_storage().nbytes() == 8 * len(LABELS)


def test_a_table_too_large_to_keep_is_scored_in_chunks_when_asked(make_log, monkeypatch):
    def target(state):
        sizes.append(len(state))
        return (state[:, :1] * torch.linspace(0, 1, 40)).softmax(-1)

    log, sizes = open_log(make_log(LABELS)), []
    monkeypatch.setattr(scored, "_RESIDENT_CELLS", 1000)
    monkeypatch.setattr(scored, "_CHUNK_CELLS", 500)
    episodes = score_log(log, target, Ranks()).episodes
    assert isinstance(episodes, StreamedEpisodes)
    assert max(sizes) <= 16
    assert "starts" not in vars(log.source)
    whole = attach_target(log, target)[0]
    assert torch.equal(episodes.select(torch.arange(30)).target_probs, whole.target_probs)
    assert torch.equal(episodes.starts, whole.starts)
