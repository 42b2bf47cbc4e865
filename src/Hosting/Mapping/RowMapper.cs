using CdcService.Replication;

namespace CdcService.Hosting.Mapping;

/// <summary>Maps rows to objects of a type.</summary>
internal abstract class RowMapper<T>
    where T : class
{
    /// <summary>The members that get the values of columns.</summary>
    public abstract RowLayout Layout { get; }

    /// <summary>Whether the change is one of this type, in a table that holds several.</summary>
    /// <exception cref="InvalidCastException">The row's type is unknown.</exception>
    public virtual bool Takes(Change change) => true;

    /// <summary>Reads the values now. The type's own code runs only in the function that is returned.</summary>
    /// <param name="change">The change.</param>
    /// <param name="row">One of its rows or keys.</param>
    /// <exception cref="InvalidCastException">A value does not fit its member.</exception>
    public abstract Func<T> Read(Change change, Row row);

    /// <exception cref="InvalidCastException">The row does not fit the type.</exception>
    public T? Map(Change change, Row? row)
    {
        if (row is not { } values)
            return null;
        var make = Read(change, values);
        try
        {
            return make();
        }
        catch (Exception e)
        {
            // The exception's message is left out, because it may quote a value.
            throw new InvalidCastException($"Its constructor or a setter throws {e.GetType().Name}. Let it take every row of the table.");
        }
    }
}
