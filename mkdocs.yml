# `./run docs` builds the manual into site/. It fetches nothing, when built or when read.
site_name: p2px
site_description: Continuation and bifurcation analysis of PDEs on FEniCSx
copyright: Licensed under the LGPL, version 3 or later
use_directory_urls: false # so that the pages also open straight from the disk

nav:
  - Home: index.md
  - Start:
      - Installing: install.md
      - Tutorial: tutorial.md
      - Examples: gallery.md
      - From pde2path: pde2path.md
      - Docker: docker.md
  - Set up a problem:
      - Domains and meshes: domains.md
      - Forms, blocks and submeshes: forms.md
      - Periodic domains: periodic.md
      - Constraints and symmetries: constraints.md
      - Units, ranges and rounding: scaling.md
  - Compute:
      - Finding a solution: finding-solutions.md
      - Following, switching, tracking: following.md
      - Whole diagrams: diagrams.md
      - Periodic orbits: orbits.md
      - Time integration: time-integration.md
      - Changing the mesh: adaptation.md
      - Solvers and limits: solvers.md
  - Keep and see:
      - Saving and resuming: saving.md
      - Pictures: pictures.md
      - Command line: command-line.md
  - Look up:
      - API: api.md
      - Methods: methods.md
      - The method for orbits: orbit-method.md
      - Performance: performance.md
      - Limits: limits.md
      - Troubleshooting: troubleshooting.md
      - File format: format.md
      - References: references.md
  - Contribute:
      - Contributing: contributing.md
      - Architecture: architecture.md

validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Use dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Use light colours }

extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

plugins: [search, offline]
hooks: [scripts/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
