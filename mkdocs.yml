site_name: fedlangevin
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - index.md
  - Tutorials: [tutorial-network.md, tutorial-language.md, tutorial-study.md, tutorial-paper.md]
  - Guides: [own-data.md, clients.md, regression.md, samplers.md, budgets.md, sweeps.md, tensorboard.md, gpu.md, deployment.md, privacy.md, scaling-out.md, upgrading.md, contributing.md]
  - Explanation: [ideas.md, results.md, performance.md, comparison.md, architecture.md]
  - Reference: [python.md, settings.md, inputs.md, formulas.md, algorithms.md, metrics.md, run-folder.md, messages.md]
not_in_nav: /results/*.md
validation:
  anchors: warn
  omitted_files: warn
hooks: [scripts/site_hooks.py]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: []}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["scripts/site_hooks.py:AsInHelp"]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            members: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_bases: false
            show_source: false
