#!/bin/bash
{{directives}}

{{environment}}{{command}}
