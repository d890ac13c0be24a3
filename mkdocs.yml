site_name: posl
site_description: Personalized online forecasts for many streams
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

# This theme brings its own fonts and scripts. Its highlighter would come from another host.
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents, models, schemas]
          options:
            show_root_heading: true
            show_root_full_path: false
            preload_modules: [posl_models, posl_schemas]
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            show_labels: false
            heading_level: 3
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - Installing: install.md
      - Scoring a table: evaluate.md
      - The starter model: starter.md
      - Glossary: glossary.md
  - Tutorials:
      - An ICU backtest: tutorial-icu.md
      - Electric load: tutorial-load.md
      - Sales through Christmas: tutorial-sales.md
  - How-to:
      - Python: python.md
      - Paths and quantiles: paths.md
      - Reading files: formats.md
      - FHIR and HL7 v2: clinical-formats.md
      - Signals and seasons: signals.md
      - Warnings: warnings.md
      - The report: report.md
      - The ward in a browser: watch.md
  - Method:
      - The method: method.md
      - Personalising: personalising.md
      - Learners: learners.md
      - Cross-validation: cross-validation.md
      - Time: time.md
  - Operating:
      - The pipeline: pipeline.md
      - Several pipelines: feeds.md
      - Deploying: deploy.md
      - The HL7 gateway: gateway.md
      - Delivering warnings: deliver.md
      - Monitoring: monitoring.md
      - Models: models.md
      - Guarantees: guarantees.md
      - Hazards: hazards.md
      - Security: security.md
      - Brokers: brokers.md
      - Upgrades and backups: upgrades.md
  - Results:
      - Accuracy: accuracy.md
      - Simulations: simulations.md
      - Performance: performance.md
  - Reference:
      - Settings: settings.md
      - Records: records.md
      - Python reference: reference.md
      - Limits: limits.md
  - Contributing:
      - Architecture: architecture.md
      - Faust and RocksDB: faust.md
