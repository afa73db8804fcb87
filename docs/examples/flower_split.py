"""A posterior on a split by Flower Datasets. It needs `pip install flwr-datasets`."""

from datasets import Dataset
from flwr_datasets.partitioner import DirichletPartitioner
from sklearn.datasets import load_digits
from torch import nn

import fedlangevin

images, labels = load_digits(return_X_y=True)
digits = Dataset.from_dict({"input": images / 16, "label": labels}).train_test_split(0.2, seed=0)

partitioner = DirichletPartitioner(num_partitions=5, partition_by="label", alpha=0.5, seed=0)
partitioner.dataset = digits["train"]
clients = [partitioner.load_partition(number).with_format("torch") for number in range(5)]

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
run = fedlangevin.sample(model, clients, test=digits["test"].with_format("torch"), iterations=200)
print(run)
