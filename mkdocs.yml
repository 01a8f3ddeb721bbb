site_name: mixedac-pl
site_description: Off-policy evaluation from a log of past decisions, on PyTorch Lightning.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
watch: [README.md, mixedac_pl]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Glossary: glossary.md
  - Guides:
      - Questions: questions.md
      - Policies: policies.md
      - Stable-Baselines3: sb3.md
      - Improving: improving.md
      - Reports: reports.md
      - Your environment and network: own-environment.md
      - Modules: modules.md
      - Configs: configs.md
      - Scaling: scaling.md
      - Studies: studies.md
  - Reference:
      - Log format: log-format.md
      - Warnings: warnings.md
      - Baselines: baselines.md
      - Environments: environments.md
      # docs/hooks.py fills this in.
      - Python: []
  - Background:
      - The default: auto.md
      - Risk: risk.md
      - The paper's method: method.md
      - Architecture: architecture.md
      - Results: results.md
      - The paper's studies: paper-results.md
  - Changelog: CHANGELOG.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:FencedExamples"]
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: true
            merge_init_into_class: true
            separate_signature: true
            inherited_members: true
            members_order: source
            # The hooks of Lightning are documented there.
            filters: ["!^_", "!^on_", "!_step$", "!_dataloader$", "!^configure_", "!^(setup|teardown)$"]
