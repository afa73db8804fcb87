#!/usr/bin/env bash
# A posterior over the head of a pretrained ResNet-18, on 20 label-skewed clients. Needs timm.
# Add model.sample=last_block to sample more, or data.file=FILE.npz if CIFAR-10 cannot download.
fedlangevin experiment=pretrained model=timm model.name=resnet18.a1_in1k "$@"

# For your own folder, with one folder in it for each class:
#   fedlangevin data=images data.root=photos data.workers=4 model=timm model.name=resnet18.a1_in1k
