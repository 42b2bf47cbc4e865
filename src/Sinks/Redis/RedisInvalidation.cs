namespace CdcService.Sinks.Redis;

/// <summary>The keys that a change of some tables deletes.</summary>
/// <param name="Tables">Patterns, as in <see cref="Replication.TableFilter"/>.</param>
/// <param name="Keys">
/// Templates, in which <c>{schema}</c>, <c>{table}</c>, <c>{key}</c> and <c>{row.COLUMN}</c> are replaced. A doubled brace stands
/// for one.
/// </param>
public sealed record RedisInvalidation(IReadOnlyList<string> Tables, IReadOnlyList<string> Keys);
