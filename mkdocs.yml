site_name: torchqmm
theme: readthedocs
nav:
  - index.md
  - Using it: [scans.md, formats.md, pictures.md, prior.md, problems.md, embedding.md, learning.md, large.md, gpu.md, configs.md]
  - Solvers: [method.md, objectives.md, solvers.md, nonsmooth.md, extending.md]
  - Evidence: [performance.md, reproductions.md, data.md]
  - architecture.md
  - api.md
markdown_extensions: [tables, pymdownx.superfences]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [scripts/site/fence_examples.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
