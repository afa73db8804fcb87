"""Causal models and classifiers of text, against Hugging Face's own losses and decoding."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import fedlangevin as fl

transformers, peft = map(pytest.importorskip, ("transformers", "peft"))
WORDS = ["<end>", *"abcdefghij"]
QUICK = "run.iterations=12 device=cpu hydra.run.dir=run model.name=tiny"


def gpt(width=16, length=24):
    torch.manual_seed(0)
    sizes = {"vocab_size": 11, "n_positions": length, "n_embd": width, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.3)
    return transformers.GPT2LMHeadModel(config).eval()


def save_tiny_model(folder, length=24):
    """Write a model and its tokenizer, as a user's own folder has them."""
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<end>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    options = {"tokenizer_object": words, "eos_token": "<end>", "model_max_length": length}
    transformers.PreTrainedTokenizerFast(**options).save_pretrained(folder)
    gpt(length=length).save_pretrained(folder)
    return str(Path(folder).absolute())


def counting(count, length=6, seed=0):
    first = torch.randint(10, (count, 1), generator=torch.Generator().manual_seed(seed))
    ids = 1 + (first + torch.arange(length)) % 10
    mask = (torch.arange(length) < length - torch.arange(count)[:, None] % 3).long()
    return {"input_ids": ids, "attention_mask": mask, "labels": ids.masked_fill(mask == 0, -100)}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    name = save_tiny_model(tmp_path_factory.mktemp("tiny"))
    model, clients = fl.models.huggingface(name=name), [counting(40, seed=s) for s in (1, 2)]
    return model, fl.sample(model, clients, test=counting(30), rounds=30, progress=False), name


def each_draw(model, run):
    for chain, draw in np.ndindex(run.samples().shape[:2]):
        model.load_state_dict(run.state_dict(draw, chain))
        yield model


@torch.no_grad()
def averaged(model, run, ids):
    each = torch.stack([one(ids).logits.double().softmax(-1) for one in each_draw(model, run)])
    return each, (run.metrics["logit_scale"] * each.mean(0).log()).softmax(-1)


def test_the_start_has_the_model_s_own_loss_and_the_run_improves_on_it(tuned):
    _, run, name = tuned
    own = fl.models.huggingface(name=name)(**counting(30)).loss.item()
    assert run.metrics["warm_start_nll"] == pytest.approx(own, rel=1e-5)
    assert run.metrics["nll"] < 0.8 * own and run.metrics["total_rounds"] <= 30
    assert run.metrics["perplexity"] == pytest.approx(math.exp(run.metrics["nll"]))


def test_labels_that_were_shifted_by_hand_give_the_same_chain():
    def draws(labels_of):
        data = counting(8)
        data["labels"] = labels_of(data["labels"])
        sampler, options = fl.SGLD(step_size=1e-4), {"iterations": 4, "warm_start": None}
        return fl.sample(gpt(), [data], sampler, progress=False, **options).samples()

    shifted = draws(lambda y: torch.cat([y[:, 1:], torch.full((len(y), 1), -100)], 1))
    assert_close(draws(lambda y: y), shifted)


@pytest.mark.parametrize("length", [2, 6, 11])
def test_sequences_of_any_length_are_predicted_and_scored(tuned, length):
    model, run, _ = tuned
    ids = counting(5, length)["input_ids"]
    expected = averaged(model, run, ids)[1]
    assert_close(run.predict(ids), expected, atol=1e-5, rtol=0)
    nll = -expected[:, :-1].gather(2, ids[:, 1:, None]).log().mean().item()
    assert run.evaluate({"input_ids": ids, "labels": ids})["nll"] == pytest.approx(nll, rel=1e-4)
    with pytest.raises(fl.InputError, match="shifts the labels itself"):
        run.evaluate({"input_ids": ids, "labels": ids.roll(-1, 1)})


def test_greedy_decoding_follows_the_average_and_tells_its_uncertainty(tuned):
    model, run, _ = tuned
    prompts = {"input_ids": [[0, 0, 3], [5, 1, 8]], "attention_mask": [[0, 0, 1], [1, 1, 1]]}
    found = run.generate(prompts, max_new_tokens=4, min_new_tokens=4, uncertainty=True)
    for row, prompt in enumerate([[3], [5, 1, 8]]):
        ids = torch.tensor([prompt])
        for step in range(4):
            each, average = (p[..., -1, :] for p in averaged(model, run, ids))
            entropy = torch.special.entr(average).sum()
            information = (
                torch.special.entr(each.mean(0)).sum() - torch.special.entr(each).sum(2).mean()
            )
            assert_close(found["entropy"][row, step], entropy, atol=1e-4, rtol=0)
            assert_close(found["mutual_information"][row, step], information, atol=1e-4, rtol=0)
            ids = torch.cat([ids, 1 + average[:, 1:].argmax(1, keepdim=True)], 1)
        assert found["sequences"][row, 3:].tolist() == ids[0, -4:].tolist()


def test_a_beam_search_of_one_draw_is_hugging_face_s_own():
    sampler, options = fl.SGLD(step_size=1e-3), {"iterations": 1, "burn_in": 0, "warm_start": None}
    run = fl.sample(model := gpt(), [counting(8)], sampler, progress=False, **options)
    model.load_state_dict(run.state_dict())
    asked = {"num_beams": 3, "max_new_tokens": 8, "no_repeat_ngram_size": 2, "pad_token_id": 0}
    prompts = torch.tensor([[2, 7], [4, 4]])
    assert run.generate(prompts, **asked).tolist() == model.generate(prompts, **asked).tolist()


def test_a_draw_saves_as_an_adapter(tuned):
    _, run, name = tuned
    run.save_adapter("adapter", draw=0, chain=1)
    base = transformers.AutoModelForCausalLM.from_pretrained(name)
    ids, draws = counting(3)["input_ids"], run.samples().shape[1]
    found = peft.PeftModel.from_pretrained(base, "adapter")(ids).logits.softmax(-1)
    assert_close(found.double(), run.predict_draws(ids)[draws], atol=1e-5, rtol=0)


def test_the_frozen_weights_exist_once_and_stay_out_of_the_folder():
    gpt(width=256).save_pretrained("wide")
    one, other = (fl.models.huggingface(name=str(Path("wide").absolute())) for _ in "12")
    run = fl.sample(one, [counting(4)], iterations=2, progress=False)
    stored = sum(t.numel() for f in run.path.rglob("*.safetensors") for t in load_file(f).values())
    assert stored < sum(p.numel() for p in one.parameters()) / 2
    models = one, other, run._stored.network.model.module
    assert len({model.get_input_embeddings().weight.data_ptr() for model in models}) == 1


def line(first, count):
    return " ".join(WORDS[1 + (first + step) % 10] for step in range(count))


@pytest.fixture
def tiny():
    return QUICK.replace("tiny", save_tiny_model("tiny")) + " data.length=8"


def test_the_command_reads_a_file_or_a_folder_for_each_client(command, tiny):
    Path("plays/lear").mkdir(parents=True)
    Path("plays/lear/act1.txt").write_text(line(0, 70), encoding="utf-8-sig")
    Path("plays/fool.txt").write_bytes(line(3, 50).replace(" e", "\r\ne").encode())
    assert "perplexity" in command(f"data=text data.root=plays {tiny}")
    run = fl.load_run("run")
    assert set(run._stored.record["client_scores"]) <= {"fool", "lear"}
    assert sum(run._stored.record["client_sizes"]) == round(0.8 * (9 + 7))
    assert_close(run.predict(["a b c"]), run.predict(torch.tensor([[1, 2, 3]])))
    assert run.generate([[1, 2]], min_new_tokens=3, max_new_tokens=3).shape == (1, 5)


def test_the_command_classifies_json_lines(command, tiny):
    rows = [{"who": f"c{n % 3}", "text": line(n % 2, 2 + n % 5), "odd": n % 2} for n in range(60)]
    Path("notes.jsonl").write_text("\n".join(map(json.dumps, rows)))
    given = "data=text data.file=notes.jsonl data.client_column=who data.target=odd"
    command(f"{given} {tiny.replace('=12', '=40')}")
    run = fl.load_run("run")
    assert run.classes == ["0", "1"] and run.metrics["accuracy"] > 0.9
    assert run.predict([line(0, 3), line(1, 2)]).argmax(1).tolist() == [0, 1]


def test_the_command_takes_arrays_with_a_label_for_each_token(command, tiny):
    data = counting(30)
    np.savez("tokens.npz", x=data["input_ids"], y=data["labels"], client=np.arange(30) % 2)
    command(f"data=arrays data.file=tokens.npz model=huggingface {tiny}")
    run = fl.load_run("run")
    assert run.metrics["nll"] < run.metrics["warm_start_nll"]
    assert run.predict(data["input_ids"][:, :3]).shape == (30, 3, len(WORDS))


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        (b'{"text": "a \xe9"}', "", "not UTF-8"),
        (b'{"text": "a"}\n{"text": "b', "", "line 2 is no JSON object"),
        (
            b'{"text": "a", "client": 1}\n{"text": "b"}',
            "",
            "line 2 has no text in the field 'client'",
        ),
        (b'{"body": "a"}', "", "data.text_column"),
        (b'{"text": "a \\ud83d"}', "", "half of a character"),
        (b'{"text": "a b"}', "model.name=./no/such/model", "Cannot load model.name"),
        (b'{"text": "a b"}', "data.length=99", "lower data.length"),
    ],
)
def test_bad_text_gets_one_message(command, tiny, content, changes, message):
    Path("notes.jsonl").write_bytes(content)
    assert message in command(f"data=text data.file=notes.jsonl {tiny} {changes}", status=2)
