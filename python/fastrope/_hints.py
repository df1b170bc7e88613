"""The error for an unknown keyword, with a hint for those that other libraries' attention takes."""

import difflib
from collections.abc import Collection

from ._pytorch import untraced

# Spelling is no guide for these: the name that is closest to softmax_scale is soft_cap.
_HINTS = {
    "softmax_scale sm_scale scaling scale_factor": "did you mean 'scale'?",
    "is_causal": "did you mean 'causal'? It aligns the last query with the last key",
    "sliding_window window sliding_window_size": (
        "did you mean 'left_window'? A window of w tokens is left_window=w - 1 with causal=True"
    ),
    "window_size local_window_size": "did you mean 'left_window' and 'right_window'?",
    "window_left window_size_left left_window_size": "did you mean 'left_window'?",
    "window_right window_size_right right_window_size": "did you mean 'right_window'?",
    "attn_mask attention_mask": "did you mean 'mask', or for numbers 'additive_mask'?",
    "key_padding_mask padding_mask": "did you mean 'mask'? It is True where a key is visible",
    "attn_bias attention_bias bias position_bias": "did you mean 'additive_mask', or 'lag_bias'?",
    "alibi alibi_slopes": "did you mean 'lag_bias'? LagBias.alibi_with_slopes makes one",
    "softcap logits_soft_cap logit_cap attn_logit_softcapping": "did you mean 'soft_cap'?",
    "sinks s_aux": "did you mean 'sink_logits'?",
    "positions position_ids": "did you mean 'query_positions' and 'key_positions'?",
    "cu_seqlens": "did you mean 'query_starts' and 'key_starts'?",
    "cu_seqlens_q cu_seq_lens_q": "did you mean 'query_starts'?",
    "cu_seqlens_k cu_seqlens_kv cu_seq_lens_k": "did you mean 'key_starts'?",
    "cache_seqlens seqused_k key_value_seq_lengths kv_lengths": "did you mean 'key_lengths'?",
    "seqused_q query_seq_lengths": "did you mean 'query_lengths'?",
    "block_table block_tables": "did you mean 'page_table'?",
    "return_lse return_softmax_lse": "did you mean 'log_sum_exp', of rope_attention?",
    "num_threads n_threads": "did you mean 'threads'?",
    "tol atol": "did you mean 'tolerance'?",
    "rtol": "did you mean 'relative_tolerance'?",
    "dropout dropout_p": "fastrope has no dropout",
    "enable_gqa": "heads are grouped whenever k has fewer than q",
}


@untraced  # torch.compile would take minutes to follow difflib.
def unknown_option(name: str, known: Collection[str]) -> TypeError:
    hints = {option: f"did you mean {option!r}?" for option in known}
    hints.update({other: hint for others, hint in _HINTS.items() for other in others.split()})
    close = difflib.get_close_matches(name, hints, 1, cutoff=0.8)
    hint = hints[close[0]] if close else "fastrope.Options lists them"
    return TypeError(f"fastrope: there is no option {name!r}; {hint}")
