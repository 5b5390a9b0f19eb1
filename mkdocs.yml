site_name: rkadjoint
theme:
  name: material
  font: false
exclude_docs: |
  __pycache__/
  figures/*.txt
nav:
  - Getting started: index.md
  - The native engine: engines.md
  - Costs: costs.md
  - Backend, method and mode: choosing.md
  - In each framework: frameworks.md
  - jax.md
  - pytorch.md
  - torchdiffeq.md
  - What the gradient is: gradient.md
  - Memory and parallelism: memory.md
  - Troubleshooting: troubleshooting.md
  - Examples: examples.md
  - Comparing: compare.md
  - Performance: performance.md
  - The paper's results: paper.md
  - The mathematics: mathematics.md
  - Writing a backend: backends.md
  - Architecture and contributing: architecture.md
  - API reference: api.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets:
      base_path: docs
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src, backends]
          options:
            filters: ["!^_"]
            heading_level: 2
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
