"""A LoRA posterior for the sentiment of sentences, with one client for each source of text.

The sentences and their ratings, each a mean over 20 people, are Hutto and Gilbert's (2014):

    pip install transformers peft datasets
    pip download --no-deps --no-binary vaderSentiment vaderSentiment==3.3.2
    tar xf vaderSentiment-3.3.2.tar.gz && tar xf vaderSentiment-3.3.2/additional_resources/*.tar.gz
    python lora_text.py hutto_ICWSM_2014
"""

import sys
from pathlib import Path

import datasets
import peft
import torch
import transformers

import fedlangevin

NAME = "sentence-transformers/all-MiniLM-L6-v2"
SOURCES = ("amazonReviewSnippets", "movieReviewSnippets", "nytEditorialSnippets", "tweets")
tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
pad = transformers.DataCollatorWithPadding(tokenizer)


def sentences(folder, source, rows):
    """Negative, neutral or positive, from a rating between −4 and 4."""
    text = Path(folder, f"{source}_GroundTruth.txt").read_text(encoding="utf-8")
    _, ratings, texts = zip(
        *(line.split("\t", 2) for line in text.strip().split("\n")), strict=True
    )
    labels = [1 + (float(rating) >= 0.5) - (float(rating) <= -0.5) for rating in ratings]
    columns = {**tokenizer(list(texts), truncation=True, max_length=24), "label": labels}
    return datasets.Dataset.from_dict(columns).shuffle(seed=0).select(rows)


def held_out(folder, rows):
    return datasets.concatenate_datasets([sentences(folder, source, rows) for source in SOURCES])


def posterior(folder, test, seed=0, **options):
    torch.manual_seed(seed)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=3)
    adapter = peft.LoraConfig(task_type="SEQ_CLS", r=4, layers_to_transform=[3, 4, 5])
    model = peft.get_peft_model(model, adapter).eval()
    clients = {source: sentences(folder, source, range(200)) for source in SOURCES}
    return fedlangevin.sample(model, clients, test=test, collate_fn=pad, seed=seed, **options)


if __name__ == "__main__":
    run = posterior(sys.argv[1], held_out(sys.argv[1], range(200, 400)), rounds=100)
    print({name: run.metrics[name] for name in ("accuracy", "nll", "ece")})
    print(run.uncertainty(pad(tokenizer(["A joy to read.", "It is a book."]))))
