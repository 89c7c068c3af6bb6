format_version: 1
output: 9
prompt: 6.text, 57:15.text
negative_prompt: none
seed: 3.seed
width: [5.width]
height: [5.height]
