site_name: rkadjoint
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - toc.integrate
exclude_docs: |
  __pycache__/
  hooks/
nav:
  - Getting started: index.md
  - Tutorials:
      - Fitting, with uncertainty: fitting.md
      - Optimal control: control.md
      - A neural ODE: neural.md
      - Bayesian inference: bayesian.md
      - Doses and bounces: doses.md
      - Stiff kinetics: stiff.md
      - SBML and PEtab: biology.md
      - How accurate is my gradient?: accuracy.md
  - Guides:
      - In place of SciPy: scipy.md
      - Moving from SciPy or Diffrax: moving.md
      - Moving from torchdiffeq: torchdiffeq.md
      - Choosing an engine and a method: choosing.md
      - Arguments, and calls in a loop: calls.md
      - JAX: jax.md
      - PyTorch: pytorch.md
      - Ensembles, memory and many machines: memory.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - What works where: frameworks.md
      - The engines: engines.md
      - Events and switches: events.md
      - Steady states: steady.md
      - What the gradient is: gradient.md
      - API: api.md
      - Performance: performance.md
      - The paper's results: paper.md
      - The mathematics: mathematics.md
      - Writing a backend: backends.md
      - Architecture and contributing: architecture.md
validation:
  anchors: warn
hooks:
  - docs/hooks/mathml.py
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, backends]
          options:
            filters: ["!^_"]
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
