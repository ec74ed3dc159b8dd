<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="An epidemic in a town">
<annotation><lines xmlns="urn:epiplume:1">time 2024-01-01 to 2024-04-01 every 7 day
require beta &gt; gamma
observe cases ~ poisson(mean = 0.8*incidence(infection))
outcome peak = max(I)
scenario distancing: beta = 0.7*beta from 15 to 60</lines></annotation>
<listOfCompartments>
<compartment id="the_population" size="1" constant="true"/>
</listOfCompartments>
<listOfSpecies>
<species id="I" compartment="the_population" initialAmount="13.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false">
<annotation><lines xmlns="urn:epiplume:1">~ integers(low = 5, high = 20)</lines></annotation>
</species>
<species id="S" compartment="the_population" initialAmount="9987.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
<species id="R" compartment="the_population" initialAmount="0.0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
</listOfSpecies>
<listOfParameters>
<parameter id="N" value="10000.0" constant="true"/>
<parameter id="beta" name="transmission rate" value="0.4" constant="true">
<annotation><lines xmlns="urn:epiplume:1">~ uniform(low = 0.4 - abs(0.4)*20/100, high = 0.4 + abs(0.4)*20/100)</lines></annotation>
</parameter>
<parameter id="gamma" value="0.2" constant="true">
<annotation><lines xmlns="urn:epiplume:1">~ normal(mean = 0.2, sd = 0.03, lower = 0)</lines></annotation>
</parameter>
</listOfParameters>
<listOfInitialAssignments>
<initialAssignment symbol="S">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>N</ci><ci>I</ci></apply></math>
</initialAssignment>
</listOfInitialAssignments>
<listOfReactions>
<reaction id="infection" reversible="false">
<listOfReactants>
<speciesReference species="S" stoichiometry="1.0" constant="true"/>
</listOfReactants>
<listOfProducts>
<speciesReference species="I" stoichiometry="1.0" constant="true"/>
</listOfProducts>
<kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><divide/><apply><times/><apply><times/><ci>beta</ci><ci>S</ci></apply><ci>I</ci></apply><ci>N</ci></apply></math>
</kineticLaw>
</reaction>
<reaction id="flow_2" reversible="false">
<listOfReactants>
<speciesReference species="I" stoichiometry="1.0" constant="true"/>
</listOfReactants>
<listOfProducts>
<speciesReference species="R" stoichiometry="1.0" constant="true"/>
</listOfProducts>
<kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>gamma</ci><ci>I</ci></apply></math>
</kineticLaw>
</reaction>
</listOfReactions>
<listOfEvents>
<event useValuesFromTriggerTime="false">
<trigger initialValue="false" persistent="true">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><geq/><csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol><cn>20.0</cn></apply></math>
</trigger>
<priority>
<math xmlns="http://www.w3.org/1998/Math/MathML"><cn>0.0</cn></math>
</priority>
<listOfEventAssignments>
<eventAssignment variable="S">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><minus/><ci>S</ci><cn>500.0</cn></apply></math>
</eventAssignment>
<eventAssignment variable="R">
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><plus/><ci>R</ci><cn>500.0</cn></apply></math>
</eventAssignment>
</listOfEventAssignments>
</event>
</listOfEvents>
</model>
</sbml>
