# mkdocs build -f docs/site/mkdocs.yml    writes build/site
# mkdocs serve -f docs/site/mkdocs.yml    shows it as you edit
site_name: sgmm
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/*
  !/site/wide.css
extra_css: [site/wide.css]
strict: true
use_directory_urls: false
hooks: [pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [pages.py:Headings]
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - tutorial.md
  - Bring your speech:
      - corpus.md
      - languages.md
      - encoders.md
  - Train:
      - configuration.md
      - models.md
      - sweeps.md
      - scale.md
      - adaptation.md
      - compression.md
  - Use a recognizer:
      - english.md
      - recognition.md
      - commands.md
      - alignment.md
      - runtime.md
      - devices.md
      - python-api.md
  - Lessons:
      - notebooks/1-tour.md
      - notebooks/2-rank-sweep.md
      - notebooks/3-phonetic-space.md
      - notebooks/4-adaptation.md
      - notebooks/5-own-model.md
      - notebooks/6-modules.md
      - notebooks/7-learned-front-end.md
      - notebooks/8-alignment.md
      - notebooks/9-encoder.md
  - Look up:
      - keys.md
      - reference.md
      - results.md
      - formats.md
      - architecture.md
      - changelog.md
