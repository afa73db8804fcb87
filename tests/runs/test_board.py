from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from fedlangevin.runs.storage.board import Board


def test_the_main_scores_come_first_and_are_drawn_against_each_cost(tmp_path):
    board = Board(tmp_path)
    for rounds, nll in ((0, 2.0), (7, 0.5)):
        costs = {"cost/rounds": rounds, "cost/bytes": rounds * 10**9, "cost/passes": rounds / 4}
        scores = {"test/nll": nll, "test/accuracy": 0.5, "test/ece": 0.1, "test/brier": 0.2}
        board.scalars({"iteration": 0} | costs | scores)
    board.scalars({"iteration": 5, "average/nll": 0.4})  # An older run's points have no costs.
    board.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    first = sorted(events.Tags()["scalars"])[:3]
    assert first == [f"1_by_rounds/{score}" for score in ("accuracy", "ece", "nll")]
    for group, end in {"1_by_rounds": 7, "2_by_bytes": 7 * 10**9, "3_by_passes_x100": 175}.items():
        assert [(e.step, e.value) for e in events.Scalars(f"{group}/nll")] == [(0, 2), (end, 0.5)]


def test_a_setting_that_may_be_auto_is_text_in_every_run(tmp_path):
    board = Board(tmp_path)
    board.settings({"sampler": {"temperature": 0.5, "step_size": "auto", "tau": 0.25}})
    board.close()
    content = EventAccumulator(str(tmp_path)).Reload().PluginTagToContent("hparams")
    columns = metadata.parse_session_start_info_plugin_data(*content.values()).hparams
    assert columns["sampler.temperature"].string_value == "0.5"
    assert columns["sampler.tau"].number_value == 0.25
