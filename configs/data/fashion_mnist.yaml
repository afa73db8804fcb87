# @package _global_
data:
  name: fashion_mnist

presets:
  fashion_mnist:
    based_on: mnist # What is not given here is as in experiment/mnist.yaml.
    sampler:
      temperature: 1.0
    chains: 1
    by_sampler:
      fed_sghmc:
        sampler.step_scale: 2.5
        sampler.temperature: 0.15
        prior.variance: 0.2
        chains: 2
        run.iterations: 12000
